"""Linear algebra, least squares and compilation helpers, for every package."""
