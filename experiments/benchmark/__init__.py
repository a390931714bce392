"""Speed against other libraries: `python -m experiments.benchmark --help`."""
