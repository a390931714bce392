"""Parameters that all the steps share, by the nested Laplace approximation (Skaug and Fournier, 2006).

The joint mode of a path and its noise level is no estimate: the density grows without bound as that level
falls. So the path is integrated out, and the parameters climb the evidence that remains.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxtrack._numerics.linalg import cholesky, eigh, solve_triangular
from jaxtrack.inference._checks import call
from jaxtrack.inference._model import check_model
from jaxtrack.inference._tree import rows_of, select
from jaxtrack.inference.distributions._bounds import Bounds
from jaxtrack.inference.distributions._noise import drive, is_standardised, noise_of
from jaxtrack.inference.smoothing._density import Path, PathDensity, blank_draw
from jaxtrack.inference.smoothing._factor import Conditionals, log_roots
from jaxtrack.inference.smoothing._mode import find_mode, newton_step, zeros_like_result

_PRIOR_DRAWS, _QUARTILES_IN_SDS = 255, 1.349
_RADIUS = 1.0  # the longest step, in the prior's sds
_REACH = 0.5  # sds, either side of the centre, between which the curvature is measured
# Steps in sds: one after which the curvature is measured, and one that may remain at the end.
_SMALL_STEP, _TOLERATED_STEP = 0.03, 0.3
_SHORTEST_LENGTH = 1e-4  # as a share of the step; the search has then stalled
_MOST_SURPRISE = 3.0  # factor between the measured curvature and that which set the measurement's reach
_MOST_CHANGE = 100.0  # of the curvature, in one measurement
_MOST_MEASUREMENTS, _STEPS, _STEPS_A_PARAMETER = 6, 60, 6
_MOST_LOG_SLOPE = 1.0  # of a scale, for one sd of the parameters; more is the rounding of a zero
_ROUNDING_STEPS = 16


class Family(eqx.Module):
    """The path's density for each value of the parameters, which are given as the noise of their prior.

    With no prior, `model` is the model itself, and that noise has no entries.
    """

    model: Any
    prior: Any
    observations: PyTree
    inputs: PyTree
    of_states: bool = eqx.field(static=True)
    bounds: Bounds | None = None

    def parameters(self, noise: Float[Array, " p"]) -> tuple[PyTree, Float[Array, ""]]:
        """Their value, and the noise's log prior."""
        if self.prior is None:
            return None, jnp.zeros(())
        return drive(self.prior, noise, blank_draw("the prior", self.prior))[:2]

    def at(self, noise: Float[Array, " p"]) -> PathDensity:
        model = self.model
        if self.prior is not None:
            model = check_model(call("the function that makes the model", model, self.parameters(noise)[0]))
        return PathDensity(model, self.observations, self.inputs, self.bounds, self.of_states)

    def prior_centre_and_spread(self) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        if self.prior is None:
            return jnp.zeros(0), jnp.zeros(0)
        standard = is_standardised(self.prior, blank_draw("the prior", self.prior))
        if standard.all():
            return jnp.zeros(len(standard)), jnp.ones(len(standard))
        keys = jax.random.split(jax.random.key(0), _PRIOR_DRAWS)
        noises = jax.vmap(lambda key: noise_of(self.prior, self.prior.sample(key)))(keys)
        low, middle, high = jnp.quantile(noises, jnp.array([0.25, 0.5, 0.75]), axis=0)
        return jnp.where(standard, 0, middle), jnp.where(standard, 1, (high - low) / _QUARTILES_IN_SDS)


class Trends(NamedTuple):
    """What of a factor changes most with the parameters: its reference, and the logs of its rows' sizes."""

    state: Float[Array, "... time n"]
    noise: tuple[Array, Array]
    stretch: tuple[Array, Array]
    grip: tuple[Array, Array]


class Shared(NamedTuple):
    """A normal over the parameters' noise, `centre + axes @ white`, and the trends' slope on each axis."""

    centre: Float[Array, " p"]
    axes: Float[Array, "p p"]
    slopes: Trends
    path: Path
    log_evidence: Float[Array, ""]  # of the path at the centre
    step: Float[Array, ""]  # that remained, in sds
    converged: Bool[Array, ""]


class _Point(NamedTuple):
    value: Array
    gradient: Array
    path: Path
    trends: Trends


def _log_sizes(*matrices: Array | None) -> Array:
    squares = sum(jnp.sum(matrix**2, axis=-1) for matrix in matrices if matrix is not None)
    return 0.5 * jnp.log(squares + jnp.finfo(jnp.result_type(squares)).tiny)


def _evaluate(family: Family, noise: Array, guess: Path, exact: bool, iterations: int) -> _Point:
    mode = find_mode(family.at(noise), guess, exact, iterations)

    def log_posterior(noise: Array) -> tuple[Array, tuple[Path, Trends]]:
        density = family.at(noise)
        path, (first, later) = polish(density, mode.path, exact)
        trends = Trends(
            jax.vmap(density.chart)(path.states),
            path.noise,
            (_log_sizes(first.root), _log_sizes(later.root)),
            (_log_sizes(first.gain, first.direct), _log_sizes(later.gain, later.direct)),
        )
        value = jnp.sum(density.terms(path)[0] + log_roots((first, later)))
        return value + family.parameters(noise)[1], (path, trends)

    (value, rest), gradient = jax.value_and_grad(log_posterior, has_aux=True)(noise)
    return _Point(jnp.where(jnp.isfinite(value + jnp.sum(gradient)), value, -jnp.inf), gradient, *rest)


def polish(density: PathDensity, mode: Path, exact: bool) -> tuple[Path, tuple[Conditionals, Conditionals]]:
    """The mode and its factor again, with their derivatives.

    A Newton step from the mode stays there, but follows any change of the density. A second gives the factor.
    """

    def step(path: Path, _: None) -> tuple[Path, Any]:
        return newton_step(density, path, exact)

    path, factors = jax.lax.scan(step, mode, length=2)
    return path, rows_of(factors, 1)


class _Search(NamedTuple):
    centre: Array
    best: _Point
    covariance: Array
    length: Array  # the share of the next step to try
    slopes: Trends
    steps: Array
    measurements: Array
    fresh: Array  # whether the covariance is still the prior's
    measured: Array  # whether it is a sound measurement at this centre

    @property
    def step(self) -> Array:
        return jnp.sqrt(jnp.abs(self.best.gradient @ self.covariance @ self.best.gradient))


def _after_step(search: _Search, trial: Array, point: _Point) -> _Search:
    """The update of Broyden, Fletcher, Goldfarb and Shanno, if the step gained."""
    moved, change, covariance = (
        trial - search.centre,
        search.best.gradient - point.gradient,
        search.covariance,
    )
    product = moved @ change
    covariance *= jnp.where(search.fresh, product / (change @ covariance @ change), 1)
    kept = jnp.eye(len(moved)) - jnp.outer(moved, change) / product
    covariance = kept @ covariance @ kept.T + jnp.outer(moved, moved) / product
    curved = (product > 0) & jnp.all(jnp.isfinite(cholesky(covariance)))
    accepted = search._replace(
        centre=trial,
        best=point,
        covariance=jnp.where(curved, covariance, search.covariance),
        length=jnp.minimum(4 * search.length, 1),
        fresh=search.fresh & ~curved,
        measured=jnp.array(False),
    )
    rounding = _ROUNDING_STEPS * jnp.finfo(product.dtype).eps * jnp.abs(point.value)
    search = select(
        point.value > search.best.value - rounding, accepted, search._replace(length=search.length / 4)
    )
    return search._replace(steps=search.steps + 1)


def _after_measurement(search: _Search, axes: Array, points: _Point) -> _Search:
    """The curvature by central differences of the gradient along the axes."""
    slopes = jax.tree.map(lambda leaf: jnp.subtract(*jnp.split(leaf, 2)) / (2 * _REACH), points)
    curvature = -slopes.gradient @ axes
    finite = jnp.all(jnp.isfinite(points.value))
    values, vectors = eigh(
        jnp.where(finite, (curvature + curvature.T) / 2, _MOST_CHANGE * jnp.eye(len(axes)))
    )
    turned = (
        axes @ vectors * jax.lax.rsqrt(jnp.clip(jnp.abs(values), 1 / _MOST_CHANGE, _MOST_CHANGE**2))[None]
    )
    covariance = turned @ turned.T
    onto = solve_triangular(axes, cholesky(covariance))
    return search._replace(
        covariance=covariance,
        length=jnp.ones_like(search.length),
        slopes=jax.tree.map(lambda leaf: jnp.where(finite, jnp.tensordot(onto.T, leaf, 1), 0), slopes.trends),
        measurements=search.measurements + 1,
        fresh=jnp.array(False),
        measured=(values[0] > 1 / _MOST_SURPRISE) & (values[-1] < _MOST_SURPRISE),
    )


def fit_shared(
    family: Family, start: Array, spread: Array, guess: Path, exact: bool, iterations: int
) -> Shared:
    """Quasi-Newton steps to the peak of the parameters' posterior, and a measurement of its curvature there.

    Both evaluate the posterior from one loop, so that it is compiled once.
    """
    size = len(start)
    evaluate: Callable = jax.jit(lambda noise, guess: _evaluate(family, noise, guess, exact, iterations))
    blank = zeros_like_result(evaluate, start, guess)

    def repeated(tree: Any, count: int) -> Any:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), tree)

    def is_stepping(search: _Search) -> Array:
        small = jnp.where(search.measured, _TOLERATED_STEP / 3, _SMALL_STEP)
        able = (search.length > _SHORTEST_LENGTH) & (search.steps < _STEPS + _STEPS_A_PARAMETER * size)
        return (search.steps == 0) | ((search.step > small) & able)

    def iterate(search: _Search) -> _Search:
        stepping, axes = is_stepping(search), cholesky(search.covariance)
        step = search.covariance @ search.best.gradient
        trial = search.centre + search.length * step / jnp.maximum(
            jnp.max(jnp.abs(step) / spread) / _RADIUS, 1
        )
        places = jnp.where(
            stepping, trial[None], search.centre[None] + _REACH * jnp.vstack([axes.T, -axes.T])
        )

        def fill(row: Array, table: _Point) -> _Point:
            point = evaluate(places[row], search.best.path)
            return jax.tree.map(lambda rows, leaf: rows.at[row].set(leaf), table, point)

        points = jax.lax.fori_loop(0, jnp.where(stepping, 1, 2 * size), fill, repeated(blank, 2 * size))
        return jax.lax.cond(
            stepping,
            lambda: _after_step(search, trial, rows_of(points, 0)),
            lambda: _after_measurement(search, axes, points),
        )

    def is_unfinished(search: _Search) -> Array:
        begun = jnp.isfinite(search.best.value) | (search.steps == 0)
        return begun & (is_stepping(search) | ~search.measured) & (search.measurements < _MOST_MEASUREMENTS)

    none, yes = jnp.int32(0), jnp.array(True)
    unknown = blank._replace(value=blank.value - jnp.inf, path=guess)
    first = _Search(
        start,
        unknown,
        jnp.diag(spread**2),
        blank.value + 1,
        repeated(blank.trends, size),
        none,
        none,
        yes,
        ~yes,
    )
    search = jax.lax.while_loop(is_unfinished, iterate, first)
    scales = jax.tree.map(
        lambda leaf: jnp.clip(leaf, -_MOST_LOG_SLOPE, _MOST_LOG_SLOPE),
        (search.slopes.stretch, search.slopes.grip),
    )
    return Shared(
        search.centre,
        cholesky(search.covariance),
        search.slopes._replace(stretch=scales[0], grip=scales[1]),
        search.best.path,
        search.best.value - family.parameters(search.centre)[1],
        search.step,
        search.measured & (search.step < _TOLERATED_STEP),
    )
