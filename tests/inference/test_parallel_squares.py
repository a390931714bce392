"""The banded solve that is parallel in time, against the scan."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrack.inference.smoothing.squares import changes
from jaxtrack.inference.smoothing.squares._parallel import parallel_changes, quickest_changes
from tests.inference.test_squares import ROWS, climb, drifting

KEY = jax.random.key(0)


@jax.jit(static_argnums=0)
def values_and_slopes(solve, model, factor, white):
    found, back = jax.vjp(lambda white: solve(model, factor, white), white)
    return found, back(jax.tree.map(jnp.ones_like, found))


@pytest.mark.parametrize(("steps", "stiffness"), [(1, 0.3), (2, 0.3), (11, 0.3), (ROWS, 3.0)])
def test_it_gives_the_scans_values_and_derivatives(steps, stiffness):
    model = drifting(steps, stiffness=stiffness)
    factor = climb(model).factor
    both = (values_and_slopes(f, model, factor, factor.white(KEY, 3)) for f in (parallel_changes, changes))
    for ours, plain in zip(*map(jax.tree.leaves, both), strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-4 * np.abs(plain).max())


def test_only_a_cpu_gets_a_loop():
    model = drifting(ROWS)
    factor = climb(model).factor
    solve = jax.jit(lambda white: tuple(quickest_changes(model, factor, white)))
    for platform in ("cpu", "cuda", "tpu"):
        text = jax.export.export(solve, platforms=[platform])(factor.white(KEY, 1)).mlir_module()
        assert ("stablehlo.while" in text) == (platform == "cpu")
