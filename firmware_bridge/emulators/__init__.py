"""A stand-in for each board, as its vendor's source or manual describes it."""
