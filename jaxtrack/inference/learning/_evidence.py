"""Fitting a model's parameters by climbing the evidence that a filter gives."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxtrack.inference._checks import check_count, check_key, check_optimiser
from jaxtrack.inference._draw_health import Check, DrawHealth, warn_of_health
from jaxtrack.inference._filter import Filter, innermost_filter
from jaxtrack.inference._tree import compiled, flatten, select, unflatten
from jaxtrack.inference.learning._parameters import OfLearned, of_learned, split_parameters
from jaxtrack.inference.learning._sequences import Sequences, read_sequences
from jaxtrack.inference.learning._verdict import REPEATS, STANDARD_ERRORS, check_started, evaluate, fit_checks

# In nats. One standard error of a parameter costs half a nat, so these are a small part of one.
_FLAT_SLOPE = 0.02  # for a change of a parameter by its own size, or by one if that is more
_NO_GAIN = 1e-3
_IDLE_ITERATIONS = 5  # with no gain, after which L-BFGS has stalled
_LEAST_PROBE = 3.0  # in a logarithm, a factor of twenty
# The longest first step of a parameter, in units of its size. It doubles while steps succeed.
_FIRST_RADIUS = 1.0
_SUFFICIENT_GAIN = 1e-4  # Armijo's constant
_VALUE_ROUNDING_STEPS = 8

# The noisy ascent is Adam, with a gain on each parameter that grows while its gradient keeps one sign.
_RATE, _MOMENTUM = 0.05, 0.6
# Of the squared gradient: short at first, while it falls by orders of magnitude, and long once it is noise.
_FIRST_MEMORY, _LAST_MEMORY = 0.4, 0.95
_GAIN_UP, _GAIN_DOWN, _MOST_GAIN = 1.2, 0.5, 10.0
_MOST_SPIKE = 100.0  # the longest late gradient over the median one; normal noise gives about four


class ParameterFit(eqx.Module):
    """The final parameters, the log evidence before each iteration, and whether they reached a maximum.

    `health` says what went wrong, if anything.
    """

    parameters: PyTree
    log_evidence: Float[Array, " iterations"]
    converged: Bool[Array, ""] | None = None
    health: DrawHealth | None = eqx.field(default=None, kw_only=True)


def _is_flat(gradient: Array, position: Array, noise: Any = 0.0) -> Bool[Array, ""]:
    return jnp.all((jnp.abs(gradient) - noise) * jnp.maximum(jnp.abs(position), 1) <= _FLAT_SLOPE)


def _is_finite(value: Array, gradient: Array) -> Bool[Array, ""]:
    return jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))


class _Search(NamedTuple):
    position: Array
    value: Array
    gradient: Array
    memory: Any
    direction: Array
    length: Array
    radius: Array
    idle: Array


def _quasi_newton(loss: Callable, keys: PRNGKeyArray, start: Array) -> tuple[Array, Array, Array]:
    """L-BFGS with one evaluation in each iteration, so that the filter compiles once.

    Steps are held within a radius. Far from the answer the evidence is exponentially steep in a log variance,
    and a free step would land on the plateau where that variance is nil. In case it is on one all the
    same, a stalled search ends by trying one long step uphill in each parameter.
    """
    import optax

    curvature, unit = optax.scale_by_lbfgs(), jnp.maximum(jnp.abs(start), 1)

    def iterate(search: _Search, key: PRNGKeyArray) -> _Search:
        probing, probed = (
            search.idle >= _IDLE_ITERATIONS,
            jnp.arange(len(start)) == search.idle - _IDLE_ITERATIONS,
        )
        probe = -jnp.sign(search.gradient) * jnp.maximum(jnp.abs(search.position), _LEAST_PROBE / unit)
        step = jnp.where(probing, jnp.where(probed, probe, 0), search.length * search.direction)
        value, gradient = jax.value_and_grad(lambda z: loss(unit * z, key))(search.position + step)
        rounding = _VALUE_ROUNDING_STEPS * jnp.finfo(value.dtype).eps * jnp.abs(value)
        better = value <= search.value + _SUFFICIENT_GAIN * search.gradient @ step + rounding
        # Where the values differ only by rounding, the slopes must decide.
        better &= (value < search.value - rounding) | (
            gradient @ gradient <= search.gradient @ search.gradient
        )
        better = jnp.where(probing, value < search.value - _NO_GAIN - rounding, better)
        position = search.position + step
        # A pair that curves the wrong way would spoil the estimate, so the search starts afresh.
        convex = ((gradient - search.gradient) @ step > 0) & ~probing
        memory = select(convex, search.memory, curvature.init(position))
        direction, memory = curvature.update(gradient, memory, position)
        reach, moved = jnp.max(jnp.abs(direction)), jnp.max(jnp.abs(step))
        radius = jnp.maximum(search.radius, 2 * moved)
        length = jnp.where(convex & (reach < radius), 1, radius / jnp.maximum(reach, 1e-30))
        idle = jnp.where(search.value - value > _NO_GAIN / 10, 0, search.idle + 1)
        accepted = _Search(position, value, gradient, memory, -direction, length, radius, idle)
        shorter = search._replace(length=search.length / 4, radius=jnp.minimum(search.radius, moved))
        rejected = select(probing, search._replace(idle=search.idle + 1), shorter)
        return select(_is_finite(value, gradient) & better, accepted, rejected)

    def step(search: _Search, key: PRNGKeyArray) -> tuple[_Search, Array]:
        search = jax.lax.cond(
            search.idle < _IDLE_ITERATIONS + len(start), iterate, lambda same, _: same, search, key
        )
        return search, -search.value

    zero, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    first = _Search(
        start / unit, jnp.inf * one, zero, curvature.init(start), zero, one, _FIRST_RADIUS * one, jnp.int32(0)
    )
    search, log_evidence = jax.lax.scan(step, first, keys)
    # A sharply determined parameter has a steep slope within rounding of its best value.
    settled = (search.idle >= _IDLE_ITERATIONS) & (-search.gradient @ search.direction < _NO_GAIN)
    position = unit * search.position
    return (
        position,
        log_evidence,
        (settled | _is_flat(search.gradient / unit, position)) & jnp.isfinite(search.value),
    )


def _ascend(
    loss: Callable, keys: PRNGKeyArray, start: PyTree, optimiser: Any, average: bool
) -> tuple[PyTree, Array, Array, Array]:
    """Any Optax optimiser. A step that leads where the gradient is not finite is halved.

    With `average`, the answer is the mean of the second half of the path (Polyak and Juditsky, 1992). Then
    come the log evidences, whether the slope vanished, and the longest late gradient over the median one.
    """
    import optax

    optimiser = optax.with_extra_args_support(optimiser)

    def step(carry: tuple, key: PRNGKeyArray) -> tuple[tuple, tuple]:
        parameters, memory, last_good = carry
        value, gradient = jax.value_and_grad(loss)(parameters, key)
        update, advanced = optimiser.update(
            gradient, memory, parameters, value=value, grad=gradient, value_fn=lambda p: loss(p, key)
        )
        usable, halfway = (
            _is_finite(value, flatten(gradient)),
            jax.tree.map(lambda a, b: (a + b) / 2, parameters, last_good),
        )
        stepped = optax.apply_updates(parameters, update), advanced, parameters
        carry = select(usable, stepped, (halfway, memory, last_good))
        return carry, (-value, *(jnp.where(usable, flatten(x), jnp.nan) for x in (parameters, gradient)))

    (last, _, _), (log_evidence, *rows) = jax.lax.scan(step, (start, optimiser.init(start), start), keys)
    positions, gradients = (row[-max(len(keys) // (2 if average else 4), 1) :] for row in rows)
    position = jnp.nanmean(positions, axis=0) if average and len(keys) > 1 else flatten(last)
    # Successive differences measure the noise, and not a trend.
    noise = jnp.sqrt(jnp.nanmean(jnp.diff(gradients, axis=0) ** 2, axis=0) / (2 * len(gradients)))
    converged = _is_flat(jnp.nanmean(gradients, axis=0), position, STANDARD_ERRORS * noise)
    best, lengths = (
        jnp.where(jnp.isnan(position), flatten(last), position),
        jnp.max(jnp.abs(gradients), axis=1),
    )
    # Noise too large to square would excuse any slope.
    converged &= ~jnp.any(jnp.isinf(noise))
    return unflatten(best, last), log_evidence, converged, jnp.nanmax(lengths) / jnp.nanmedian(lengths)


def _noisy_optimiser(iterations: int, start: PyTree) -> Any:
    import optax

    def adapt(
        updates: PyTree, gains: PyTree, _: Any = None, *, grad: PyTree, **extra: Any
    ) -> tuple[PyTree, PyTree]:
        def one(gain: Array, update: Array, gradient: Array, first: Array) -> Array:
            gain *= jnp.where(update * gradient > 0, _GAIN_UP, _GAIN_DOWN)
            return jnp.clip(gain, 1, _MOST_GAIN * jnp.maximum(jnp.abs(first) / _MOST_GAIN, 1))

        gains = jax.tree.map(one, gains, updates, grad, start)
        return jax.tree.map(jnp.multiply, gains, updates), gains

    memory = optax.linear_schedule(_FIRST_MEMORY, _LAST_MEMORY, max(iterations // 3, 1), iterations // 4)
    return optax.chain(
        optax.inject_hyperparams(optax.scale_by_adam)(b1=_MOMENTUM, b2=memory),
        optax.GradientTransformationExtraArgs(lambda p: jax.tree.map(jnp.ones_like, p), adapt),  # type: ignore[arg-type]
        optax.scale_by_learning_rate(optax.cosine_decay_schedule(_RATE, iterations)),
    )


@compiled
def _fit(
    make_filter: OfLearned, keys: PRNGKeyArray, start: PyTree, sequences: Sequences, optimiser: Any
) -> ParameterFit:
    def loss(parameters: PyTree, key: PRNGKeyArray) -> Array:
        return -sequences.log_evidence(make_filter(parameters), key)

    exact = getattr(innermost_filter(make_filter(start)), "_is_deterministic", False)
    if optimiser is None and exact:
        vector, log_evidence, flat = _quasi_newton(
            lambda x, key: loss(unflatten(x, start), key), keys, flatten(start)
        )
        best, checks = unflatten(vector, start), {}  # It takes no step that loses.
    else:
        best, log_evidence, flat, spike = _ascend(
            loss, keys, start, optimiser or _noisy_optimiser(len(keys), start), optimiser is None
        )
        ends = -evaluate(loss, keys[0], [start, best], 1 if exact else REPEATS)
        checks = fit_checks(
            ends[0], ends[1], "give `optimiser` a lower rate, use more particles, or try iterated_filtering"
        )
        checks["wild_gradient"] = Check(
            (spike > _MOST_SPIKE) & (not exact),
            "the gradient has spikes of {:.2g} times its usual size, as on chaotic dynamics with no density "
            "to pass it through; give the transition noise and a log_prob, or use iterated_filtering",
            spike,
        )
    message = (
        "it had not converged after {} iterations; continue from its result, raise `iterations`, or choose "
        "parameters of order one that have no bounds"
    )
    health = DrawHealth(not_converged=Check(~flat, message, len(keys)), **checks)
    return ParameterFit(best, log_evidence, health.ok, health=health)


def maximise_evidence(
    make_filter: Callable[[PyTree], Filter],
    key: PRNGKeyArray,
    parameters: PyTree,
    observations: PyTree,
    inputs: PyTree = None,
    *,
    optimiser: Any = None,
    iterations: int = 200,
    sequences: bool | None = None,
) -> ParameterFit:
    """Fit parameters by climbing the log evidence of `make_filter(parameters)`, and warn if that stops short.

    The gradient is exact for the Kalman and grid filters, which by default get L-BFGS and stop early. It is
    consistent for the particle, auxiliary and Rao-Blackwellised filters, which get Adam with a rate that
    adapts and decays. The maximum that is found is a local one.

    A particle filter passes the gradient through the transition's `log_prob`. Parts with little or no noise,
    and transitions with no density, pass it through the draw. A discrete choice with no `log_prob` is
    refused. Shorter sequences are padded with NaN, so whole numbers among them reach the likelihood as
    floats.

    Args:
        make_filter: `parameters -> Filter`.
        key: a random key.
        parameters: where to start: any pytree. Of an Equinox module, only the floats are learned.
        observations: one sequence, as in `run`; or many, as in `run_batch` or as a list of any lengths.
        inputs: laid out as the observations are.
        optimiser: any from Optax.
        iterations: the most that are taken.
        sequences: whether there are many. By default there is one, unless the shapes fit the model's
            `Emission` only as many.
    """
    keys = jax.random.split(check_key(key), check_count("iterations", iterations))
    start, fixed = split_parameters(parameters)
    make = of_learned("make_filter", make_filter, "Filter", fixed)
    data = read_sequences(observations, inputs, sequences, make, start)
    fit = _fit(make, keys, start, data, None if optimiser is None else check_optimiser(optimiser))
    check_started("maximise_evidence", fit)
    warn_of_health("maximise_evidence", fit)
    return dataclasses.replace(fit, parameters=eqx.combine(fit.parameters, fixed))
