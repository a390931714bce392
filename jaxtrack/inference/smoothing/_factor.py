"""The normal approximation of a path about a given one, as a chain of conditionals.

The Hessian of the path's density is banded, and a Riccati recursion from the last step to the first is its
block Cholesky factorisation (Dunn and Bertsekas, 1989). That gives each step's noise, given the state before:

    noise = reference + root (newton + white) + gain × (prediction − reference state)
                                              + direct × (state before − its reference)

`white` is standard normal, and the prediction is the state that the reference noise would give. Running this
through the model's own transition turns `white` into a path that obeys every deterministic part exactly. The
map is triangular, so its Jacobian is the product of the roots' diagonals. With `white` at zero it is a step
of Newton's method, as in differential dynamic programming (Mayne, 1966).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxtrack._numerics.dependence import depends_on_argument
from jaxtrack._numerics.linalg import absolute, inverse_root, solve_triangular
from jaxtrack.inference.distributions._angles import shortest
from jaxtrack.inference.distributions._basic import HALF_LOG_2PI
from jaxtrack.inference.distributions._noise import is_normal
from jaxtrack.inference.smoothing._density import Link, Path, PathDensity, before, split

# Of standardised noise in a convex step. A Laplace density, or a Student's t on its shoulder, has none.
_LEAST_CURVATURE = 0.1


class Conditionals(NamedTuple):
    """The parts of the formula above, with a row for each step. States are in the density's chart.

    `stretch` and `grip` are logarithms of factors on the rows of `root` and of the two gains.
    """

    previous: Float[Array, "time n"]
    state: Float[Array, "time n"]
    noise: Float[Array, "time m"]
    newton: Float[Array, "time m"]
    root: Float[Array, "time m m"]
    gain: Float[Array, "time m n"]
    direct: Float[Array, "time m n"] | None
    stretch: Float[Array, "time m"] | None = None
    grip: Float[Array, "time m"] | None = None


Factor = tuple[Conditionals, Conditionals]  # of the first step, and of the later ones


def log_roots(factor: Factor) -> Float[Array, " time"]:
    """Each step's log of the integral of exp(−|white|² / 2) over its noise."""

    def own(part: Conditionals) -> Array:
        pivots = jnp.log(jnp.diagonal(part.root, axis1=1, axis2=2)) + HALF_LOG_2PI
        return jnp.sum(pivots if part.stretch is None else pivots + part.stretch, axis=1)

    return jnp.concatenate([own(part) for part in factor])


def _local(density: PathDensity, link: Link, size: int) -> tuple[Any, Any]:
    """The next state and the step's own cost, as functions of (state before, noise) and of the input."""

    def following(both: Array, input: PyTree) -> Array:
        return density.chart(link.step(density.unchart(both[:size]), input, both[size:]).state)

    def cost(both: Array, input: PyTree) -> Array:
        driven = link.step(density.unchart(both[:size]), input, both[size:])
        return driven.log_scale - driven.log_density if density.of_states else -driven.log_density

    return following, cost


def _quadratic(function: Any, point: Array) -> tuple[Array, Array]:
    hessian, gradient = jax.jacfwd(lambda x: (jax.grad(function)(x),) * 2, has_aux=True)(point)
    return gradient, hessian


def _unless(exact: Any, hessians: Array, convex: Any) -> Array:
    if isinstance(exact, bool):
        return hessians if exact else convex(hessians)
    return jax.lax.cond(exact, lambda same: same, convex, hessians)


def _sweep(
    density: PathDensity, link: Link, ahead: tuple[Array, Array], rows: tuple, exact: Any
) -> tuple[tuple[Array, Array], Conditionals]:
    """Back through some steps. `ahead` is the gradient and Hessian of all later costs, in the last state."""
    previous, state, noise, observed = rows
    size, both, angles = state.shape[1], jnp.concatenate([previous, noise], axis=1), density.angles
    following, cost = _local(density, link, size)
    blank = jax.tree.map(lambda leaf: jnp.ones(leaf.shape[1:], leaf.dtype), (both, link.inputs))

    def response(previous: Array) -> tuple:
        def of_noise(noise: Array) -> tuple:
            driven = link.step(density.unchart(previous), blank[1], noise)
            return density.chart(driven.state), driven.log_density

        return jax.jvp(of_noise, (blank[0][size:],), (blank[0][size:],))[1]

    is_direct = depends_on_argument(response, blank[0][:size])

    def expand(both: Array, input: PyTree) -> tuple:
        slopes, reached = jax.jacfwd(lambda x: (following(x, input),) * 2, has_aux=True)(both)
        return reached, slopes, *_quadratic(lambda x: cost(x, input), both)

    def convex(hessians: Array) -> Array:
        if is_direct or not link.inspect(is_normal):
            hessians = jax.vmap(absolute)(hessians)
        least = jnp.pad(_LEAST_CURVATURE * link.standardised, (size, 0))
        return hessians + jax.vmap(lambda own: jnp.diag(jnp.maximum(least - jnp.diag(own), 0)))(hessians)

    reached, slopes, gradients, hessians = jax.vmap(expand)(both, link.inputs)

    def back(ahead: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], tuple]:
        both, input, observed, gap, slopes, gradient, hessian = row
        pull, stiffness = ahead[0] + observed[0], ahead[1] + observed[1]
        if exact is not False:
            bend = jax.hessian(lambda x: jnp.sum(pull * following(x, input)))(both)
            hessian += jnp.where(exact, bend, 0)
        carried, driven = slopes[:, :size], slopes[:, size:]
        resisted = driven.T @ stiffness
        root = inverse_root(hessian[size:, size:] + resisted @ driven)
        newton = -root.T @ (gradient[size:] + driven.T @ pull)
        gain, direct = (-root @ (root.T @ x) for x in (resisted, hessian[size:, :size]))
        # In Joseph's form, a sum of squares, nothing cancels however sharp the observations.
        policy = jnp.vstack([jnp.eye(size, dtype=gain.dtype), gain @ carried + direct])
        shift, closed = root @ newton + gain @ gap, slopes @ policy
        pull = closed.T @ (pull + stiffness @ (gap + driven @ shift))
        pull += policy.T @ (gradient + hessian[:, size:] @ shift)
        stiffness = closed.T @ stiffness @ closed + policy.T @ hessian @ policy
        return (pull, (stiffness + stiffness.T) / 2), (newton, root, gain, direct if is_direct else None)

    hessians = _unless(exact, hessians, convex)
    items = both, link.inputs, observed, shortest(reached - state, angles), slopes, gradients, hessians
    ahead, found = jax.lax.scan(back, ahead, items, reverse=True)
    return ahead, Conditionals(previous, state, noise, *found)


def factorise(density: PathDensity, about: Path, exact: Any) -> Factor:
    """The approximation about a path, whose states need not follow from its noise.

    If `exact`, which may be traced, the Hessian is the true one, and the factor is NaN unless that is
    positive definite. Otherwise it is convex, as in Gauss-Newton: the transition's curvature is left out, and
    each term's negative eigenvalues change sign.
    """
    points = jax.vmap(density.chart)(about.states)
    gradients, hessians = density.each_observation(
        lambda function, point: _quadratic(lambda x: -function(density.unchart(x)), point), points
    )
    observed = gradients, _unless(exact, hessians, jax.vmap(absolute))
    first, later = zip(split(before(points)), split(points), about.noise, split(observed), strict=True)
    nothing = jnp.zeros_like(gradients[0]), jnp.zeros_like(hessians[0])
    ahead, rest = _sweep(density, density.links[1], nothing, later, exact)
    return _sweep(density, density.links[0], ahead, first, exact)[1], rest


def _correction(density: PathDensity, link: Link, row: Conditionals, previous: Array, given: Any) -> Array:
    """The noise that steers one step back towards the reference."""
    predicted, angles = density.chart(link.drive(given, row.noise).state), density.angles
    change = row.gain @ shortest(predicted - row.state, angles)
    if row.direct is not None:
        change += row.direct @ shortest(density.chart(previous) - row.previous, angles)
    return change if row.grip is None else jnp.exp(row.grip) * change


def unroll(density: PathDensity, factor: Factor, white: tuple[Array, Array]) -> Path:
    """The path for these values of `newton + white`."""
    state, states, noises = jax.vmap(density.unchart)(factor[0].previous)[0], [], []
    for link, part, own in zip(density.links, factor, white, strict=True):

        def advance(previous: Array, item: tuple, link: Link = link) -> tuple[Array, tuple]:
            row, input, noise = item
            given = link.distribution(previous, input)
            noise += _correction(density, link, row, previous, given)
            state = link.drive(given, noise).state
            return state, (state, noise)

        spread = jnp.einsum("tj,tij->ti", own, part.root)
        spread = spread if part.stretch is None else jnp.exp(part.stretch) * spread
        state, (reached, noise) = jax.lax.scan(advance, state, (part, link.inputs, part.noise + spread))
        states.append(reached)
        noises.append(noise)
    return Path(jnp.concatenate(states), (noises[0], noises[1]))


def marginal_variances(density: PathDensity, factor: Factor) -> Float[Array, "time n"]:
    """Of each state in the chart, with the model linearised about the reference."""
    size = factor[0].state.shape[1]
    covariance, found = jnp.zeros((size, size), factor[0].state.dtype), []
    for link, part in zip(density.links, factor, strict=True):

        def advance(covariance: Array, item: tuple, link: Link = link) -> tuple[Array, Array]:
            row, input = item
            slopes = jax.jacfwd(_local(density, link, size)[0])(jnp.append(row.previous, row.noise), input)
            carried, driven = slopes[:, :size], slopes[:, size:]
            closed = carried + driven @ (row.gain @ carried + (0 if row.direct is None else row.direct))
            fresh = driven @ row.root
            covariance = closed @ covariance @ closed.T + fresh @ fresh.T
            return covariance, jnp.diag(covariance)

        covariance, variances = jax.lax.scan(advance, covariance, (part, link.inputs))
        found.append(variances)
    return jnp.maximum(jnp.concatenate(found), 0)


def whiten(density: PathDensity, factor: Factor, path: Path) -> tuple[Array, Array]:
    """The inverse of `unroll`."""

    def one(link: Link, row: Conditionals, previous: Array, input: PyTree, noise: Array) -> Array:
        spread = (
            noise - row.noise - _correction(density, link, row, previous, link.distribution(previous, input))
        )
        spread = spread if row.stretch is None else jnp.exp(-row.stretch) * spread
        return solve_triangular(row.root, spread, lower=False)

    first, later = (
        jax.vmap(functools.partial(one, link))(part, previous, link.inputs, noise)
        for link, part, previous, noise in zip(
            density.links, factor, split(before(path.states)), path.noise, strict=True
        )
    )
    return first, later
