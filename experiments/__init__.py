"""Paper reproductions, fitting scripts and benchmarks."""
