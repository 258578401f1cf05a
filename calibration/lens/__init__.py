"""From pictures of a printed board to a lens file, graded in degrees."""
