"""Distributions over states, and Gaussian approximations of them."""
