"""A linear solve with an L1 penalty or bounds: finding the face, epochs on it, and the proof."""
