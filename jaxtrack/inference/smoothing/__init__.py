"""Estimates of past states that use later observations."""
