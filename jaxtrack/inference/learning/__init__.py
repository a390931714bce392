"""Learning a model's parameters."""
