"""Forecasts, quantiles and residuals, against exact answers."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import norm

import jaxtrack as jt
from tests.inference._exact import (
    FILTERED,
    INPUTS,
    KEY,
    OBSERVATIONS,
    A,
    B,
    H,
    Q,
    R,
    condition,
    linear_model,
    quickly,
)

FUTURE = np.array([[1.0], [0.0], [-2.0]], np.float32)
# Each with its tolerance in sds: rounding, or five standard errors of 2,500 effective draws.
METHODS = {
    "kalman": (jt.kalman_filter, 1e-4),
    "particle": (lambda model: jt.particle_filter(model, 10_000), 0.1),
    "ensemble": (lambda model: jt.ensemble_kalman_filter(model, 10_000), 0.1),
    "rao-blackwellised": (
        lambda m: jt.rao_blackwellised_filter(m.initial, m.transition, lambda s: m, 4),
        0.1,
    ),
}


def predictions():
    """The means and sds of the state and the observation before each step, those of the future included."""
    mean, covariance, rows = np.zeros(2), np.eye(2), []
    for t, (y, u) in enumerate(
        zip([*OBSERVATIONS, *np.full((3, 2), np.nan)], [*INPUTS, *FUTURE], strict=True)
    ):
        if t:
            mean, covariance = A @ mean + B @ u, A @ covariance @ A.T + Q
        rows.append([mean, np.diag(covariance) ** 0.5, H @ mean, np.diag(H @ covariance @ H.T + R) ** 0.5])
        mean, covariance, _ = condition(mean, covariance, H, R, y)
    return np.swapaxes(rows, 0, 1)


@pytest.mark.parametrize(
    "name", ["kalman", "particle", *(pytest.param(x, marks=pytest.mark.slow) for x in list(METHODS)[2:])]
)
def test_forecasts_residuals_and_bands(name):
    filter, tolerance = METHODS[name][0](linear_model()), METHODS[name][1]

    @quickly
    def everything(key):
        result = jt.run(filter, key, OBSERVATIONS, INPUTS, save=True)
        ahead = jt.forecast(filter, key, result, 3, FUTURE, draws=10_000)
        errors = jt.residuals(filter, key, result, OBSERVATIONS, INPUTS, draws=10_000)
        moments = ahead.states.mean, ahead.states.sd, ahead.observations.mean, ahead.observations.sd
        return (
            moments,
            errors,
            jt.credible_band(result, 0.8, filter=filter),
            jt.quantiles(ahead.observations, 0.25),
        )

    moments, errors, band, quartile = everything(KEY)
    exact = predictions()
    for found, expected, sd in zip(moments, exact[:, 6:], exact[[1, 1, 3, 3], 6:], strict=True):
        assert np.abs((jax.tree.leaves(found)[-1] - expected) / sd).max() < tolerance
    assert np.abs((quartile - norm(*exact[2:, 6:]).ppf(0.25)) / exact[3, 6:]).max() < tolerance
    np.testing.assert_allclose(
        errors.standardised, (OBSERVATIONS - exact[2, :6]) / exact[3, :6], atol=tolerance
    )
    np.testing.assert_allclose(errors.sd, exact[3, :6], rtol=tolerance)
    for found, level in zip(band, (0.1, 0.5, 0.9), strict=True):
        scores = (jax.tree.leaves(found)[-1] - FILTERED.mean) / FILTERED.variance**0.5
        np.testing.assert_allclose(scores, norm.ppf(level), atol=1.5 * tolerance)


def test_quantiles_of_weighted_points_are_among_them():
    points = jt.Particles({"count": jnp.array([3, 1, 2, 9])}, jnp.log(jnp.array([0.5, 0.2, 0.3, 0.0])))
    assert jt.quantiles(points, [[0.1, 0.3], [0.6, 0.9999]])["count"].tolist() == [[1, 2], [3, 3]]


def test_misuse_is_named():
    filter = jt.kalman_filter(
        jt.Model(jt.Normal(0.0, 1.0), jt.Brownian(1.0), jt.Emission(lambda x: jt.Normal(x, 1.0)))
    )
    result = jt.run(filter, KEY, np.zeros(3))
    for call, message in [
        (lambda: jt.credible_band(result), "save=True"),
        (lambda: jt.residuals(filter, KEY, result, np.zeros(3)), "save=True"),
        (lambda: jt.quantiles(result.state, 95), "levels must lie"),
        (lambda: jt.quantiles(result.mean, 0.5), "need a distribution"),
        (lambda: jt.forecast(filter, KEY, result, 2, np.ones(3)), "2 future steps"),
        (lambda: jt.forecast(filter.model, KEY, result, 2), "needs a Filter"),
    ]:
        with pytest.raises(jt.InputError, match=message):
            call()


def test_a_band_is_drawn_where_it_lies():
    median = np.arange(8.0).reshape(4, 2)
    band = jt.Band(*({"arm": median + shift} for shift in (-1, 0, 2)))
    ax = jt.viz.plot_band(band, ("arm", 1), times=np.arange(10, 14), observations=np.ones(4))
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[10, 1], [11, 3], [12, 5], [13, 7]])
    assert ax.collections[0].get_paths()[0].get_extents().intervaly.tolist() == [0, 9]
    plt.close(ax.figure)
    with pytest.raises(jt.InputError, match="one number"):
        jt.viz.plot_band(band, "arm")
