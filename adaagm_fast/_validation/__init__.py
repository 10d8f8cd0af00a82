"""Every rule about an argument."""
