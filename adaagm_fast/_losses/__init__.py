"""One file for each loss. They see blocks of predictions, never the matrix."""
