"""Comparing two trackers frame by frame without a model of their errors (Taycher et al., 2005, section 5.2).

Both functions take the frames to be independent. Neighbouring frames of a video are not, so thin them first.
"""

import numpy as np
from jax.typing import ArrayLike

from jaxtrack._errors import InputError


def _checked(differences: ArrayLike) -> np.ndarray:
    values = np.asarray(differences, float)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError(
            f"differences must be a list of finite numbers, not an array of shape {values.shape}"
        )
    return values


def sign_test(differences: ArrayLike) -> float:
    """The exact one-sided p-value for the claim that most differences are negative, leaving out ties."""
    from scipy.stats import binom

    values = _checked(differences)
    return float(binom.sf(np.sum(values < 0) - 1, np.sum(values != 0), 0.5))


def median_interval(differences: ArrayLike, p: float = 0.001) -> tuple[float, float]:
    """Bounds that the true median lies below, and above, each with probability at most `p`.

    The upper bound is the paper's D, from the exact binomial distribution in place of its normal
    approximation. The bounds are infinite when there are too few differences.
    """
    from scipy.stats import binom

    values = np.concatenate([[-np.inf], np.sort(_checked(differences)), [np.inf]])
    if not 0 < p < 0.5:
        raise InputError(f"p must lie between 0 and 0.5, not {p}")
    count = len(values) - 2
    rank = int(np.sum(binom.cdf(np.arange(count + 1), count, 0.5) <= p))
    return float(values[rank]), float(values[-1 - rank])
