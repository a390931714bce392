"""How far to trust samples. These run on the host, and all but one need the `diagnostics` extra."""

import importlib
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxtrack._errors import InputError
from jaxtrack.inference._checks import check_count
from jaxtrack.inference._filter import innermost_state
from jaxtrack.inference._run import Result
from jaxtrack.inference._tree import describe, length, one_row
from jaxtrack.inference.filters._particles import Particles


def _import(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError("chain diagnostics need ArviZ: pip install 'jaxtrack[diagnostics]'") from error


def _last_state(chains: Any) -> Any:
    return innermost_state(chains.state if isinstance(chains, Result) else chains)


def _draws(chains: Any, least: int = 4) -> PyTree:
    if isinstance(chains := _last_state(chains), Particles):
        raise InputError("particles are not Markov chains; their effective sample size is their `ess`")
    samples = jax.tree.map(np.asarray, getattr(chains, "samples", chains))
    shapes = {leaf.shape[:2] for leaf in jax.tree.leaves(samples)}
    if len(shapes) != 1 or len(min(shapes)) != 2 or min(shapes)[1] < least:
        raise InputError(
            f"samples must lead with (chains, draws), with {least} or more draws; got {describe(samples)}"
        )
    return samples


def rhat(chains: Any) -> PyTree:
    """The rank-normalised split R-hat of each component, which nears one as the chains come to agree.

    `chains` is the state of `hmc_filter` or a result that ends in one, the result of `particle_mh`, or a
    pytree that leads with (chains, draws).
    """
    statistics = _import("arviz_stats.base").array_stats
    return jax.tree.map(lambda x: statistics.rhat(x.astype(float), chain_axis=0, draw_axis=1), _draws(chains))


def effective_sample_size(chains: Any) -> PyTree:
    """The bulk effective sample size of each component. `chains` is as in `rhat`."""
    statistics = _import("arviz_stats.base").array_stats
    return jax.tree.map(lambda x: statistics.ess(x.astype(float), chain_axis=0, draw_axis=1), _draws(chains))


def inefficiency_factor(estimates: PyTree, variance: PyTree, samples: int, *, mean: PyTree = None) -> PyTree:
    """α in (4) of Poon and Fleet (2002): how many of a filter's samples are worth one independent sample.

    Args:
        estimates: the posterior mean from each of several runs, along the leading axis.
        variance: the true posterior variance.
        samples: the number of samples or particles in a run.
        mean: the true posterior mean. Without it, the runs' spread is used, which overlooks bias.
    """
    check_count("samples", samples)
    estimates = jax.tree.map(lambda leaf: np.asarray(leaf, dtype=float), estimates)
    if any(leaf.ndim == 0 or len(leaf) < 2 for leaf in jax.tree.leaves(estimates)):
        raise InputError(f"estimates must lead with two or more runs, got {describe(estimates)}")
    if mean is None:
        errors = jax.tree.map(lambda x: x.var(axis=0, ddof=1), estimates)
    else:
        errors = jax.tree.map(lambda x, truth: np.mean((x - np.asarray(truth)) ** 2, axis=0), estimates, mean)
    return jax.tree.map(lambda error, spread: samples * error / np.asarray(spread), errors, variance)


def to_arviz(chains: Any) -> Any:
    """An ArviZ `DataTree` with a posterior variable per leaf, named by its path ("x" for a bare array).

    `chains` is as in `rhat`, or `Particles`, which are resampled to make one chain of equal weights.
    """
    if isinstance(state := _last_state(chains), Particles):
        chains = one_row(state.draws(jax.random.key(0), length(state.values)))
    leaves = jax.tree.leaves_with_path(_draws(chains, least=1))
    variables = {jax.tree_util.keystr(path, simple=True, separator=".") or "x": leaf for path, leaf in leaves}
    return _import("arviz_base").from_dict({"posterior": variables})
