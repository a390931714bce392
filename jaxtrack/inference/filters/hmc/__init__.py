"""The hybrid Monte Carlo filter, piece by piece."""
