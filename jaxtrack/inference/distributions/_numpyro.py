"""What the filters need to know of NumPyro's distributions, without importing NumPyro for anyone else."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float


def is_numpyro(distribution: Any, *names: str) -> bool:
    """Whether it is one of NumPyro's distributions and, if classes are named, one of those."""
    bases = [base.__name__ for base in type(distribution).__mro__ if base.__module__.startswith("numpyro.")]
    return any(name in bases for name in names or ("Distribution",))


def bijection(distribution: Any) -> Any:
    """The map from free coordinates onto a continuous support, or None."""
    if not is_numpyro(distribution) or distribution.support.is_discrete:
        return None
    from numpyro.distributions import biject_to

    return biject_to(distribution.support)


def independent_parts(distribution: Any) -> Any:
    """The batch that `to_event` and `expand` wrap. It may have to be broadcast to the whole's shape."""
    while is_numpyro(distribution, "Independent", "ExpandedDistribution"):
        distribution = distribution.base_dist
    return distribution


def correlated_root(distribution: Any) -> Float[Array, "d d"] | None:
    """The Cholesky factor of the covariance of all the entries, if they come in correlated vectors."""
    parts = independent_parts(distribution)
    if not (is_numpyro(parts) and hasattr(parts, "scale_tril")):
        return None
    root = parts.scale_tril
    if is_numpyro(parts, "MultivariateStudentT"):
        root = root * jnp.sqrt(parts.df / (parts.df - 2))[..., None, None]
    size = root.shape[-1]
    return block_diag(*jnp.broadcast_to(root, (*distribution.shape(), size)).reshape(-1, size, size))


def has_real_support(distribution: Any) -> bool:
    from numpyro.distributions import constraints

    support = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return isinstance(support, type(constraints.real))
