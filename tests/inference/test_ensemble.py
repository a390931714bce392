import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrack as jt
from tests.inference._exact import (
    FILTERED,
    INPUTS,
    KEY,
    OBSERVATIONS,
    H,
    R,
    assert_matches,
    assert_unbiased,
    condition,
    linear_model,
    quickly,
    replicate,
    smoothed,
)


@pytest.mark.parametrize("variant", ["square-root", pytest.param("stochastic", marks=pytest.mark.slow)])
def test_matches_the_kalman_filter_and_smoother(variant):
    def once(key):
        result = jt.run(
            jt.ensemble_kalman_filter(linear_model(), 2000, variant=variant),
            key,
            OBSERVATIONS,
            INPUTS,
            save=True,
        )
        paths = jt.ensemble_smoother(result)
        return result, paths.mean, paths.variance

    results, means, variances = replicate(once, 24)
    assert_matches(results, FILTERED)
    assert_unbiased(means, smoothed().mean)
    assert_unbiased(variances, smoothed().variance)


def test_the_square_root_update_is_exact_for_the_inflated_ensemble():
    def step(inflation):
        filter = jt.ensemble_kalman_filter(linear_model(), 5, inflation=inflation)
        members = jnp.arange(10.0).reshape(5, 2) ** 0.5
        return filter.step(KEY, jt.Ensemble(members, members), OBSERVATIONS[1], INPUTS[1])

    plain, (state, info) = (step := quickly(step))(1.0)[0], step(1.3)
    np.testing.assert_allclose(np.cov(state.predicted.T), 1.3**2 * np.cov(plain.predicted.T), rtol=1e-4)
    mean, covariance, evidence = condition(
        state.predicted.mean(0), np.cov(state.predicted.T), H, R, OBSERVATIONS[1]
    )
    np.testing.assert_allclose([*state.mean, info.log_evidence], [*mean, evidence], atol=1e-4)
    np.testing.assert_allclose(np.cov(state.members.T), covariance, atol=1e-4)


@pytest.mark.slow
def test_localisation_rescues_a_small_ensemble():
    model = jt.Model(
        jt.Normal(jnp.zeros(40), 1.0),
        lambda x, u: jt.Normal(0.9 * x, 0.5),
        jt.Emission(lambda x: jt.Normal(x, 0.5)),
    )
    _, y = jt.simulate(model, KEY, 10)
    exact = jt.run(jt.kalman_filter(model), KEY, y, save=True)
    exact_smooth = jt.kalman_smoother(jt.kalman_filter(model), exact)

    @quickly
    def errors(taper):
        result = jt.run(jt.ensemble_kalman_filter(model, 20, localisation=(taper, taper)), KEY, y, save=True)
        paths = jt.ensemble_smoother(result, localisation=taper)
        return jnp.array(
            [jnp.std((a.mean - b.mean) / b.sd) for a, b in ((result, exact), (paths, exact_smooth))]
        )

    taper = jt.gaspari_cohn(np.subtract.outer(np.arange(40), np.arange(40)), 1.5)
    assert errors(taper).max() < 0.5 and errors(np.ones((40, 40))).min() > 1


def test_the_smoother_of_fewer_members_than_dimensions():
    members, predicted = np.random.default_rng(0).normal(size=(2, 2, 4, 6))
    paths = jt.ensemble_smoother(jt.Result(None, None, None, None, jt.Ensemble(members, predicted)))
    ahead, unit = predicted[1] - predicted[1].mean(0), predicted[1].std(0)
    gain = np.linalg.pinv(ahead / unit, 1e-8) @ (members[0] - members[0].mean(0))
    np.testing.assert_allclose(
        paths.values[:, 0], members[0] + (members[1] - predicted[1]) / unit @ gain, atol=1e-4
    )


def test_a_bearing_across_the_cut_and_an_infinite_observation():
    model = jt.Model(
        jt.Normal(3.1, 0.1), jt.Brownian(0.0), jt.Emission(lambda x: jt.WrappedNormal(jt.wrap_angle(x), 0.1))
    )
    result = quickly(lambda y: jt.run(jt.ensemble_kalman_filter(model, 2500), KEY, y))(
        np.array([3.3 - 2 * np.pi, np.inf])
    )
    np.testing.assert_allclose(result.mean, 3.2, atol=0.01)
    assert result.info.failed.tolist() == [False, True]


def test_the_taper_and_its_shape():
    np.testing.assert_allclose(
        jt.gaspari_cohn([0, 1, -2, 3, 4, 9], 4), [1, 0.6849, 5 / 24, 0.0165, 0, 0], atol=1e-4
    )
    filter = jt.ensemble_kalman_filter(linear_model(), localisation=(np.ones((2, 1)), np.ones((2, 2))))
    with pytest.raises(jt.InputError, match=r"must have shape \(2, 2\)"):
        jax.eval_shape(lambda: filter.init(KEY, OBSERVATIONS[0]))
