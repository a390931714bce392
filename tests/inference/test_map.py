import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxtrack as jt
from tests.inference._exact import KEY

TRACKERS = {
    "lbfgs": jt.map_filter,
    "adam": lambda model: jt.map_filter(model, optax.adam(0.05), iterations=300),
    "gauss-newton": jt.gauss_newton_filter,
    "swarm": lambda model: jt.swarm_filter(model, iterations=80),
}


@pytest.mark.parametrize("name", TRACKERS)
def test_finds_each_steps_maximum(name):
    def sense(x, xp=jnp):
        return xp.array([xp.exp(x[0]), x[0] + x[1] + x[1] ** 3])

    y = np.array([[3.0, 1.0], [np.nan, 2.0], [np.inf, 0.0], [np.nan, np.nan], [2.0, -1.0]])
    model = jt.Model(
        jt.Normal(jnp.zeros(2), 0.5), jt.Brownian(0.5), jt.Emission(lambda x: jt.Normal(sense(x), 0.3))
    )
    with pytest.warns(RuntimeWarning, match="step 2"):
        result = jt.run(TRACKERS[name](model), KEY, y)

    def residuals(x, previous, values):
        return np.concatenate([(x - previous) / 0.5, np.nan_to_num(sense(x, np) - values) / 0.3])

    best = np.zeros(2)
    for ours, values in zip(result.mean, y, strict=True):
        if not np.isinf(values).any():
            best = scipy.optimize.least_squares(residuals, best, args=(best, values), ftol=1e-12).x
        np.testing.assert_allclose(ours, best, atol=2e-3)
    assert not result.sd.any()
    with pytest.raises(jt.InputError, match="evidence"):
        _ = result.log_evidence
