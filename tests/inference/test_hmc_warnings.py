"""The faults that `hmc_filter` cannot mend, and so must report."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrack as jt
from tests.inference._exact import KEY, on_grid, quickly


@pytest.mark.slow
def test_a_shift_of_level_is_flagged_wherever_the_filter_is_behind_and_outliers_are_not():
    """The sensors mix the state by a rotation, under which the exact filter splits into scalar ones."""
    mixing, random = stats.ortho_group.rvs(3, random_state=0), np.random.default_rng(0)
    model = jt.Model(
        jt.Normal(jnp.zeros(3), 1.0),
        jt.Brownian(0.3),
        lambda x, y: jnp.sum(jax.scipy.stats.t.logpdf(y, 3, mixing @ x, 0.5)),
    )
    plain = 0.3 * random.normal(size=(60, 3)).cumsum(0) + 0.5 * random.standard_t(3, (60, 3))
    plain[8] += 10
    plain[16:18, 1] -= 10
    run = quickly(lambda y: jt.run(jt.hmc_filter(model), KEY, y))
    assert run(plain).health.ok

    grid = np.linspace(-20, 20, 800)
    laws = stats.norm.pdf(grid), stats.norm.pdf(grid[:, None], grid, 0.3)
    for jump in [8, 0, 0], [8, -8, 8]:
        y = plain + np.outer(np.arange(60) >= 25, jump)
        exact = [on_grid(grid, *laws, stats.t.pdf(column[:, None], 3, grid, 0.5)) for column in y.T]
        mean, variance = (np.transpose([one[field] for one in exact]) for field in (0, 1))
        result = run(y)
        behind = np.any(np.abs(result.mean @ mixing.T - mean) > np.sqrt(variance), axis=1)
        assert behind.any() and result.health.lagging[behind].all()
        assert not result.health.lagging[:26].any() and not result.health.lagging[50:].any()
        assert any("shift of level" in line for line in result.health.problems())


@pytest.mark.slow
def test_too_few_chains_for_the_dimension_are_flagged_and_enough_are_exact():
    model = jt.Model(
        jt.Normal(jnp.zeros(20), 1.0), jt.Brownian(0.05), jt.Emission(lambda x: jt.Normal(x[:10], 0.3))
    )
    few, enough = (
        quickly(lambda y, n=n: jt.run(jt.hmc_filter(model, n), KEY, y))(np.zeros((12, 10))) for n in (12, 23)
    )
    unobserved = np.sqrt(1 + 11 * 0.05**2)
    assert few.health.too_few[1:].all() and few.sd[-1, 10:].mean() < 0.9 * unobserved
    assert any("raise chains or samples" in line for line in few.health.problems())
    assert not enough.health.too_few.any()
    np.testing.assert_allclose(enough.sd[-1, 10:], unobserved, rtol=0.02)


@pytest.mark.parametrize("size", [8, 64])
def test_the_trackers_own_has_enough_chains_at_any_effort(size):
    model = jt.Model(jt.Normal(jnp.zeros(size), 1.0), jt.Brownian(1.0), lambda x, y: 0.0)
    for effort in 0.1, 1.0:
        filter = jt.tracker.FILTERS["hmc"](model, effort, True)
        assert filter.chains * (filter.sample.samples - 1) >= 8 * size


def test_a_parameter_that_only_a_closure_holds_can_be_differentiated():
    """Such a call has no tracer among its arguments, and must still not be given compiler options."""

    def variance(slope):
        model = jt.Model(jt.Normal(0.0, 1.0), lambda x, u: jt.Normal(slope * x, 0.3), lambda x, y: 0.0)
        filter = jt.gaussian_hmc_filter(model)
        return filter.predict(filter.prior()).covariance[0, 0]

    np.testing.assert_allclose(jax.grad(variance)(0.9), 1.8, rtol=1e-5)
