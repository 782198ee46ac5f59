"""Linear operators: sparse, dense, matrix-free and composed."""
