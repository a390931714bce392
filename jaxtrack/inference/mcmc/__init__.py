"""Markov kernels, their tuning, and diagnostics of their chains."""
