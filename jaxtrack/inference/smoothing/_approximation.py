"""Laplace's approximation of a path and its parameters, as a map from standard normal vectors onto them.

`laplace_smoother` draws through that map, and `hmc_smoother` runs its chains behind it. The path's part
of the map follows the parameters, so that a noise level, small or large, makes no funnel (Kleppe, 2019).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack.inference._checks import check_callable, check_count, check_distribution, check_like
from jaxtrack.inference._draw_health import Check, DrawHealth
from jaxtrack.inference._health import is_readable
from jaxtrack.inference._model import Model, check_model
from jaxtrack.inference._run import check_sequences
from jaxtrack.inference._tree import as_arrays, as_float, describe, flatten, rows_of, unflatten
from jaxtrack.inference.distributions._bounds import Bounds
from jaxtrack.inference.distributions._noise import noise_of
from jaxtrack.inference.smoothing._density import Path, PathDensity, before, blank_draw, split
from jaxtrack.inference.smoothing._factor import Factor, factorise, log_roots, unroll
from jaxtrack.inference.smoothing._mode import Mode, calm_guess, find_modes, zeros_like_result
from jaxtrack.inference.smoothing._shared import Family, Shared, fit_shared

_SMALL_STATE = 4  # numbers, up to which a factorisation costs only a few gradients
# Twelve starts miss one of two equal modes once in a thousand times. A large state's cost more.
_FEWEST_STARTS, _MOST_STARTS = 2, 12
_MOST_FITS = 3  # of the parameters; another follows only if a new start finds a better mode of the path
_BETTER_MODE = 1.0  # nats


class Start(NamedTuple):
    """The user's guesses, if any, and how many starts to search from."""

    path: PyTree
    parameters: PyTree
    starts: int | None


class Draw(NamedTuple):
    parameters: PyTree
    path: Path


class Approximation(NamedTuple):
    """Its vectors hold the parameters' entries, and then each step's.

    Attributes:
        modes: of the path at the parameters' centre, one for each start and the best first.
        refactors: whether the path is factorised anew for each value of the parameters. Otherwise its factor
            follows them to first order, which costs almost nothing.
    """

    family: Family
    modes: Mode
    shared: Shared | None
    refactors: bool

    @classmethod
    def of(
        cls,
        family: Family,
        modes: Mode,
        shared: Shared | None,
        bounds: Bounds | None,
        refactors: bool | None = None,
    ) -> "Approximation":
        """From what `approximate` found."""
        refactors = modes.path.states.shape[-1] <= _SMALL_STATE if refactors is None else refactors
        return cls(dataclasses.replace(family, bounds=bounds), modes, shared, refactors)

    @property
    def mode(self) -> Mode:
        return rows_of(self.modes, 0)

    @property
    def centre(self) -> Float[Array, " p"]:
        return jnp.zeros(0) if self.shared is None else self.shared.centre

    @property
    def density(self) -> PathDensity:
        return self.family.at(self.centre)

    @property
    def size(self) -> int:
        return len(self.centre) + sum(noise[0].size for noise in self.modes.path.noise)

    def given(self, white: Float[Array, " p"]) -> tuple[Array, PathDensity, Factor]:
        """The parameters' noise, and the path's density and factor there."""
        factor = self.mode.factor
        if self.shared is None:
            return white, self.density, factor
        noise = self.shared.centre + self.shared.axes @ white
        density = self.family.at(noise)
        if self.refactors:
            return noise, density, factorise(density, self.mode.path, False)
        change = jax.tree.map(lambda slopes: jnp.tensordot(white, slopes, 1), self.shared.slopes)
        first, later = (
            part._replace(
                previous=part.previous + previous,
                state=part.state + state,
                noise=part.noise + change.noise[index],
                stretch=change.stretch[index],
                grip=change.grip[index],
            )
            for index, (part, previous, state) in enumerate(
                zip(factor, split(before(change.state)), split(change.state), strict=True)
            )
        )
        return noise, density, (first, later)

    def log_density(self, white: Float[Array, " size"]) -> tuple[Float[Array, " time"], Draw]:
        """The exact posterior's, of this vector and up to a constant, as a term for each step."""
        noise, density, factor = self.given(white[: len(self.centre)])
        newton = factor[0].newton, factor[1].newton
        path = unroll(density, factor, jax.tree.map(jnp.add, newton, unflatten(white[len(noise) :], newton)))
        parameters, log_prior = self.family.parameters(noise)
        terms = density.terms(path)[0]
        if self.shared is not None:
            terms += log_roots(factor) + log_prior / len(terms)
        return terms, Draw(parameters, path)


def checked_family(
    name: str, model: Any, prior: Any, observations: PyTree, inputs: PyTree, of_states: bool
) -> Family:
    if prior is None and not isinstance(model, Model) and callable(model):
        raise InputError(
            f"{name} was given a function that makes a model, so it needs the parameters' prior="
        )
    if prior is None:
        check_model(model)
    else:
        check_distribution("prior", prior)
        check_callable("with a prior, model", model, "parameters -> Model")
    return Family(model, prior, *check_sequences(observations, inputs), of_states)


def checked_start(family: Family, path: PyTree, parameters: PyTree, count: int | None) -> Start:
    if parameters is not None and family.prior is None:
        raise InputError("start_parameters needs a prior")
    count = (None if path is None else 1) if count is None else check_count("starts", count)
    return Start(
        jax.tree.map(as_float, as_arrays(path)), jax.tree.map(as_float, as_arrays(parameters)), count
    )


def _given_states(density: PathDensity, path: PyTree) -> Float[Array, "time n"]:
    if any(leaf.shape[:1] != (density.steps,) for leaf in jax.tree.leaves(path)):
        raise InputError(f"start needs one row for each of the {density.steps} steps, got {describe(path)}")
    return jax.vmap(lambda row: flatten(check_like("a row of start", row, density.like)))(path)


def approximate(
    key: PRNGKeyArray, family: Family, start: Start, exact: bool, iterations: int
) -> tuple[Mode, Shared | None, Bounds | None]:
    """Find the path's modes, and with them the parameters. `exact` is as in `factorise`."""
    (calm_key, key), (centre, spread) = jax.random.split(key), family.prior_centre_and_spread()
    if start.parameters is not None:
        like = blank_draw("the prior", family.prior)
        centre = noise_of(family.prior, check_like("start_parameters", start.parameters, like))
    density = family.at(centre)
    guess = calm_guess(calm_key, density) if start.path is None else _given_states(density, start.path)
    family = dataclasses.replace(family, bounds=density.bounds_seen_on(guess))
    count = start.starts or max(
        _MOST_STARTS * _SMALL_STATE // max(guess.shape[1], _SMALL_STATE), _FEWEST_STARTS
    )

    @jax.jit
    def modes_at(centre: Array, guess: Array) -> Mode:
        return find_modes(key, family.at(centre), guess, count, exact, iterations)

    if family.prior is None:
        return modes_at(centre, guess), None, family.bounds

    @jax.jit
    def fit(centre: Array, guess: Path) -> Shared:
        return fit_shared(family, centre, spread, guess, exact, iterations)

    def alternate(carry: tuple) -> tuple:
        fits, _, shared, _ = carry
        modes = modes_at(shared.centre, shared.path.states)
        better = (fits == 0) | (modes.log_evidence[0] > shared.log_evidence + _BETTER_MODE)
        again = better & (fits < _MOST_FITS)
        shared = jax.lax.cond(again, lambda: fit(shared.centre, rows_of(modes.path, 0)), lambda: shared)
        return fits + 1, modes, shared, again

    modes = zeros_like_result(modes_at, centre, guess)
    shared = zeros_like_result(fit, centre, rows_of(modes.path, 0))
    shared = shared._replace(centre=centre, path=shared.path._replace(states=guess))
    _, modes, shared, _ = jax.lax.while_loop(lambda carry: carry[3], alternate, (0, modes, shared, True))
    return modes, shared, family.bounds


def common_checks(found: Approximation) -> dict[str, Check]:
    impossible = Check(
        ~jnp.isfinite(found.mode.log_evidence),
        "no path was found with a finite density, gradient and curvature; check the data and the inputs, "
        "keep NaN out of both branches of any `where`, or give a possible path as start=",
    )
    return {"impossible": impossible}


def check_begun(name: str, health: DrawHealth) -> None:
    """A start from which no step could be taken is an error, wherever that can be seen."""
    if is_readable(health) and health.flags["impossible"]:
        raise InputError(f"{name}: {health.problems()[0]}")
