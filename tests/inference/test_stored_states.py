"""States that release 32c97f8 wrote, after the first of `OBSERVATIONS`, open whole."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack._upgrades import marked_leaves
from jaxtrack.io.runs._checkpoint import read_checkpoint
from tests.inference._exact import KEY, OBSERVATIONS, linear_model

FOLDER = Path(__file__).parent / "states_32c97f8"
FILTERS = {
    "particle": lambda model: jt.particle_filter(model, 8),
    "fixed_lag": lambda model: jt.fixed_lag_smoother(jt.particle_filter(model, 8), 2),
    "hmc": lambda model: jt.hmc_filter(model, 4),
    "grid": lambda model: jt.grid_filter(model, jnp.array([[0.0, 0.0], [1.0, 0.0], [0.0, -1.0]])),
}


def blank(filter):
    shapes = jax.eval_shape(lambda: filter.init(KEY, OBSERVATIONS[0])[0])
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


@pytest.mark.parametrize("name", FILTERS)
def test_an_earlier_state_and_checkpoint_open_and_so_does_a_present_one(name, tmp_path):
    filter = FILTERS[name](linear_model())
    like, summary = blank(filter), np.load(FOLDER / f"{name}_mean_and_sd.npy")
    state = jt.load_state(FOLDER / f"{name}.eqx", like)
    np.testing.assert_allclose([filter.mean(state), filter.sd(state)], summary, rtol=1e-5)
    assert eqx.tree_equal(read_checkpoint(FOLDER / f"{name}.npz", like).state, state)
    streamed = read_checkpoint(FOLDER / f"{name}.npz", marked_leaves(like)).state  # as the tracker holds it
    assert eqx.tree_equal(streamed, marked_leaves(state))
    present = jax.tree.map(jnp.ones_like, like)
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", present)
    assert eqx.tree_equal(jt.load_state(tmp_path / "state.eqx", like), present)


def test_another_filters_state_is_refused():
    with pytest.raises(jt.InputError, match="not a state of this filter"):
        jt.load_state(FOLDER / "particle.eqx", blank(jt.particle_filter(linear_model(), 9)))
