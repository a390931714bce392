"""The mode of a whole path, and the normal distribution about it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._numerics.derivative import unless_differentiated, without_derivative
from jaxtrack._numerics.pieces import map_in_pieces
from jaxtrack.inference._checks import check_count, check_key
from jaxtrack.inference._draw_health import Check, DrawHealth, warn_of_health
from jaxtrack.inference._model import Model
from jaxtrack.inference._tree import compiled, one_row
from jaxtrack.inference.distributions import _random
from jaxtrack.inference.distributions._angles import shortest
from jaxtrack.inference.distributions._basic import HALF_LOG_2PI
from jaxtrack.inference.smoothing._approximation import (
    Approximation,
    Draw,
    Start,
    approximate,
    check_begun,
    checked_family,
    checked_start,
    common_checks,
)
from jaxtrack.inference.smoothing._factor import log_roots, marginal_variances
from jaxtrack.inference.smoothing._paths import PathsWithParameters
from jaxtrack.inference.smoothing._shared import Family, polish

T = TypeVar("T")

_DRAWS_AT_ONCE = 16  # bounds the memory
_MIRRORED_PAIRS = 32  # of draws, at which the gradient shows how far the density is from normal
_MOST_DRIFT, _DRIFT_STANDARD_ERRORS = 0.5, 2.0  # sds of the mean from the mode, and errors that excuse them
_MOST_GAP = 3.0  # sds that one pair may count for, so that its own size does not excuse it
_RIVAL_NATS = 4.0  # A mode this much less probable than the best holds 2% of the mass.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)


class LaplacePaths(PathsWithParameters):
    """What `laplace_smoother` gives. `mean` and `sd` are the approximation's own, and not those of its draws.

    Attributes:
        mode: the most probable path. It is the mean too, except beside a bound.
        log_evidence: Laplace's log p(all the observations), with any parameters integrated out.
        parameters: with a prior, the value that goes with each draw.
        parameter_mode: with a prior, their most probable value once the path is integrated out.
    """

    mode: PyTree
    log_evidence: Float[Array, ""]
    parameter_mode: PyTree
    _moments: tuple[PyTree, PyTree]

    @property
    def mean(self) -> PyTree:
        return self._moments[0]

    @property
    def variance(self) -> PyTree:
        return self._moments[1]


def _held(work: Callable[[], T]) -> T:
    """`work()`, with no derivative passed into anything that it closes over."""
    program, shapes = jax.make_jaxpr(work, return_shape=True)()
    results = jax.core.eval_jaxpr(program.jaxpr, jax.lax.stop_gradient(program.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _with_derivatives(found: Approximation) -> Approximation:
    """The mode follows the model by the implicit function theorem, however it was found."""
    density, mode = found.density, found.mode

    def polished() -> tuple:
        path, factor = polish(density, mode.path, True)
        return path, factor, jnp.sum(density.terms(path)[0] + log_roots(factor))

    path, factor, log_evidence = unless_differentiated(lambda: mode[:3], polished)
    return found._replace(modes=one_row(mode._replace(path=path, factor=factor, log_evidence=log_evidence)))


def _moments(found: Approximation, variances: Array) -> tuple[Array, Array]:
    """Beside a bound, by Gauss-Hermite quadrature of the normal in the chart."""
    density, states = found.density, found.mode.path.states
    if density.bounds is None:
        return states, variances
    spread = jnp.sqrt(variances + jnp.finfo(variances.dtype).tiny)
    points = jax.vmap(density.chart)(states)[None] + _NODES[:, None, None] * spread[None]
    nodes, weights = jax.vmap(jax.vmap(density.unchart))(points), _WEIGHTS[:, None, None] / _WEIGHTS.sum()
    mean = jnp.sum(weights * nodes, axis=0)
    bounded = (jnp.isfinite(density.bounds.low) | jnp.isfinite(density.bounds.high))[None]
    variance = jnp.sum(weights * (nodes - mean[None]) ** 2, axis=0)
    return jnp.where(bounded, mean, states), jnp.where(bounded, variance, variances)


def _rivals(found: Approximation, variances: Array) -> Check:
    density, modes = found.density, found.modes
    points = jax.vmap(jax.vmap(density.chart))(modes.path.states)
    gaps = shortest(points - points[:1], density.angles)
    apart = jnp.any((gaps**2 > variances[None]) & (variances[None] > 0), axis=(1, 2))
    close = modes.log_evidence > modes.log_evidence[0] - _RIVAL_NATS
    alone = jnp.sum(~apart & jnp.isfinite(modes.log_evidence)) < 2
    return Check(
        jnp.any(apart & modes.converged & (close | alone)),
        "{} of the other starts led to other modes, which this answer leaves out; use hmc_smoother or a "
        "particle smoother, or give a path near the right one as start=",
        jnp.sum(apart & modes.converged),
    )


def _drift(key: PRNGKeyArray, found: Approximation, variances: Array) -> Check:
    """Under a normal, the gradients at mirrored draws cancel. What is left leads them to the true mean."""
    density = found.density
    peak = jax.vmap(density.chart)(found.mode.path.states)

    @functools.partial(jax.grad, has_aux=True)
    def slope(white: Array) -> tuple[Array, Draw]:
        terms, draw = found.log_density(white)
        return jnp.sum(terms), draw

    def advance(pair: Array, _: None) -> tuple[Array, Array]:
        pulls, draws = jax.vmap(slope)(pair)
        gaps = shortest(jax.vmap(jax.vmap(density.chart))(draws.path.states) - peak[None], density.angles)
        gaps = jnp.where(variances > 0, gaps.mean(axis=0) * jax.lax.rsqrt(variances), 0)
        return pair + pulls.mean(axis=0)[None], jnp.append(pair.mean(axis=0)[: len(found.centre)], gaps)

    white = _random.normal(key, jnp.zeros((_MIRRORED_PAIRS, found.size)))
    gaps = jax.lax.map(lambda one: jax.lax.scan(advance, jnp.stack([one, -one]), length=2)[1][1], white)
    gaps = jnp.clip(gaps, -_MOST_GAP, _MOST_GAP)
    errors = gaps.std(axis=0, ddof=1) / _MIRRORED_PAIRS**0.5
    drift = jnp.max(jnp.abs(gaps.mean(axis=0)) - _DRIFT_STANDARD_ERRORS * errors)
    return Check(
        ~(drift < _MOST_DRIFT),
        "the posterior is far from normal, and its mean may lie {:.1f} sds from the mode; use hmc_smoother, "
        "and give a constant that sets a noise level as a parameter, with prior=",
        drift,
    )


@compiled
def _smooth(key: PRNGKeyArray, family: Family, start: Start, draws: int, iterations: int) -> LaplacePaths:
    search_key, draw_key, check_key = jax.random.split(key, 3)
    modes, shared, bounds = _held(lambda: approximate(search_key, family, start, True, iterations))
    held = Approximation.of(family, modes, shared, bounds)
    found = _with_derivatives(held) if shared is None else held
    density, mode = found.density, found.mode
    variances, log_evidence = marginal_variances(density, mode.factor), mode.log_evidence
    parameter_mode, log_prior = family.parameters(found.centre)
    if shared is not None:
        variances += jnp.sum(shared.slopes.state**2, axis=0)
        log_evidence += log_prior + jnp.sum(jnp.log(jnp.diag(shared.axes)) + HALF_LOG_2PI)

    def draw(key: PRNGKeyArray) -> tuple[PyTree, Array]:
        parameters, path = found.log_density(_random.normal(key, jnp.zeros(found.size)))[1]
        return parameters, density.near(path.states, mode.path.states)

    def health() -> DrawHealth:
        unsettled = Check(
            ~mode.converged & jnp.isfinite(mode.log_evidence),
            "Newton's method stopped short of a peak, with a step of {:.2g} sds left; raise iterations, "
            "smooth the density's kinks, subtract a nearby origin from the state, or give a better start=",
            mode.step,
        )
        checks = common_checks(held) | {"unconverged": unsettled, "several_modes": _rivals(held, variances)}
        if shared is not None:
            checks["parameters_unconverged"] = Check(
                ~shared.converged,
                "the parameters reached no clear peak, with a step of {:.2g} sds left; narrow their prior, "
                "give start_parameters=, or use hmc_smoother",
                shared.step,
            )
        return DrawHealth(**checks, far_from_normal=_drift(check_key, held, variances))

    parameters, values = map_in_pieces(draw, _DRAWS_AT_ONCE, jax.random.split(draw_key, draws))
    paths = LaplacePaths(  # type: ignore[call-arg]
        density.as_states(values),
        health=_held(health),
        mode=density.as_states(mode.path.states),
        log_evidence=log_evidence,
        parameters=parameters,
        parameter_mode=parameter_mode,
        _moments=tuple(map(density.as_states, _moments(found, variances))),
    )
    if shared is None:
        return paths
    return without_derivative(
        paths,
        "laplace_smoother cannot be differentiated while it integrates parameters out; leave out prior=, and "
        "differentiate with respect to the parameters too",
    )


def laplace_smoother(
    model: Model | Callable[[PyTree], Model],
    key: PRNGKeyArray,
    observations: PyTree,
    inputs: PyTree = None,
    *,
    prior: Any = None,
    draws: int = 256,
    start: PyTree = None,
    start_parameters: PyTree = None,
    starts: int | None = None,
    iterations: int = 100,
) -> LaplacePaths:
    """The most probable path, with the sds, draws and evidence of the normal distribution about it.

    It is exact for a linear-Gaussian model, takes time in proportion to the length, and works under `jit`,
    `vmap` and, without a prior, `grad`. It warns of each kind of trouble in the result's `health`.

    Args:
        model: its states must be real, and its densities twice differentiable. With a prior, a function
            `parameters -> Model`.
        key: for the starts and the draws.
        observations: as in `run`.
        inputs: as in `run`.
        prior: the distribution of parameters that all the steps share, which are then solved with the path.
        draws: whole paths to draw.
        start: a first guess of the path, with a row per step, such as a filter's `mean`.
        start_parameters: a first guess of the parameters. By default, the middle of their prior.
        starts: guesses to search from. The first is `start`, or the path with no noise, and the rest come
            from small particle filters. By default 12, down to 2 for a large state, or 1 with `start`.
        iterations: the most Newton steps from each.
    """
    family = checked_family("laplace_smoother", model, prior, observations, inputs, of_states=True)
    paths = _smooth(
        check_key(key),
        family,
        checked_start(family, start, start_parameters, starts),
        check_count("draws", draws),
        check_count("iterations", iterations),
    )
    check_begun("laplace_smoother", paths.health)
    warn_of_health("laplace_smoother", paths)
    return paths
