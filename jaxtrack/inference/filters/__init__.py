"""The filters, and the pieces from which they are made."""

from jaxtrack.inference.filters._assumed_density import GaussianHMCState

__all__ = ["GaussianHMCState"]
