"""Proofs: of a success by a duality gap, and of no minimiser by a separating direction."""
