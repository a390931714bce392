"""Training the network on fresh examples at every step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxtrack._numerics.compile import cpu_options
from jaxtrack.lifting._draws import fresh_draws
from jaxtrack.lifting._examples import Motions, Targets, examples
from jaxtrack.lifting._network import Lifted, Weights, lift, log_density, log_density_of_up
from jaxtrack.lifting._window import Window

_MOTIONS, _CAMERAS = 128, 4  # in a batch, and for each of them
_REPORTED = 50  # steps between reports
_REUSED = 10  # steps that share their normal draws, shuffled, since drawing is slow
_LEARNING_RATE, _DECAY = 2.5e-3, 0.1
# The density alone neglects the hard examples, so the mean's error counts too.
_MEAN_WEIGHT, _UP_WEIGHT, _CONTACT_WEIGHT = 8.0, 0.7, 1.0


def _loss(lifted: Lifted, wanted: Targets) -> tuple[Float[Array, ""], Float[Array, ""]]:
    misses = jnp.sqrt(jnp.sum((lifted.mean - wanted.directions) ** 2, axis=1) + 1e-4)
    said = jnp.where(wanted.contact > 0.5, lifted.contact, 1 - lifted.contact)
    loss = _MEAN_WEIGHT * misses.sum() - log_density(lifted, wanted.directions)
    loss -= _UP_WEIGHT * log_density_of_up(lifted, wanted.up)
    return loss - _CONTACT_WEIGHT * jnp.sum(
        jnp.log(said + 1e-6) * jnp.isfinite(wanted.contact)
    ), misses.mean()


def _batch_loss(weights: Weights, windows: Window, targets: Targets) -> tuple[Array, Array]:
    losses, misses = jax.vmap(lambda window, wanted: _loss(lift(weights, window), wanted))(windows, targets)
    return losses.mean(), misses.mean()


def train(
    seed: int, weights: Weights, motions: Motions, steps: int, progress: Callable[[int, float], object]
) -> Weights:
    """Run AdamW. Now and then, `progress` gets the steps done and a bone's mean error in degrees."""
    warm = steps // 30
    ramps = (
        optax.linear_schedule(0, _LEARNING_RATE, warm),
        optax.linear_schedule(_LEARNING_RATE, 0, steps - warm),
    )
    adam = optax.adamw(optax.join_schedules(ramps, [warm]), b2=0.98, weight_decay=_DECAY)
    optimiser = optax.chain(optax.clip_by_global_norm(100.0), adam)

    def advance(weights: Any, state: Any, batch: tuple[Window, Targets]) -> tuple:
        gradient, miss = jax.grad(_batch_loss, has_aux=True)(weights, *batch)
        updates, state = optimiser.update(gradient, state, weights)
        return optax.apply_updates(weights, updates), state, miss

    simulate, learn = (jax.jit(function, compiler_options=cpu_options()) for function in (examples, advance))
    generator, state, misses = np.random.default_rng(seed), optimiser.init(weights), []
    for step in range(steps):
        if step % _REUSED == 0:
            normals, uniforms = fresh_draws(generator, _MOTIONS, 1 + _CAMERAS)
        shuffled = np.roll(normals, generator.integers(normals.size))
        batch = simulate(shuffled, generator.random(uniforms.shape, np.float32), motions)
        weights, state, miss = learn(weights, state, batch)
        misses.append(miss)
        if len(misses) == _REPORTED or step == steps - 1:
            progress(step + 1, float(np.degrees(np.mean(misses))))
            misses = []
    return weights
