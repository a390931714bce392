"""A gradient of the evidence is right, or is refused in our own words; and fits converge, or say so."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.stats import norm

import jaxtrack as jt
from experiments._standard_models import NILE, NILE_VARIANCES
from tests.inference._exact import KEY, assert_unbiased, kalman, quickly, replicate
from tests.inference._filters import FILTERS

Y = np.random.default_rng(0).normal(size=(20, 1))


def spread_by(sd):
    return jt.Model(
        jt.Normal(jnp.zeros(2), 1.0),
        lambda x, u: jt.Normal(x, sd),
        jt.Emission(lambda x: jt.Normal(x[0], 1.0)),
    )


@pytest.mark.parametrize("name", [pytest.param("hmc", marks=pytest.mark.slow), "gaussian-hmc", "tempered"])
def test_a_filter_with_markov_moves_refuses(name):
    def evidence(sd):
        return jt.run(FILTERS[name](spread_by(sd)), KEY, Y[:2]).log_evidence

    with pytest.raises(jt.InputError, match=r"cannot be differentiated.*particle_filter"):
        jax.eval_shape(jax.grad(evidence), 1.0)


def test_a_refusal_covers_forward_mode_and_spares_a_stopped_gradient():
    def evidence(sd):
        return jt.run(jt.resample_move_filter(spread_by(sd), 8), KEY, Y[:2]).log_evidence

    with pytest.raises(jt.InputError, match="cannot be differentiated"):
        jax.jit(jax.jacfwd(evidence)).lower(1.0)
    jax.jit(jax.grad(lambda sd: sd * jax.lax.stop_gradient(evidence(sd)))).lower(1.0)


class Coin(jt.Distribution):
    """`size` with probability `chance`, or else zero; as a float."""

    chance: jax.Array
    size: jax.Array

    def sample(self, key):
        return self.size * jax.random.bernoulli(key, self.chance)

    def log_prob(self, x):
        return jnp.log(jnp.where(x == 0, 1 - self.chance, self.chance))


class Mixture(Coin):
    """The same, plus a standard normal."""

    def sample(self, key):
        return super().sample(key) + jax.random.normal(jax.random.fold_in(key, 1))

    def log_prob(self, x):
        pdf = jax.scipy.stats.norm.pdf
        return jnp.log((1 - self.chance) * pdf(x) + self.chance * pdf(x - self.size))


def test_a_mixture_of_gammas_has_an_unbiased_gradient():
    class Gammas(Coin):
        def sample(self, key):
            return jax.random.gamma(key, 2.0) * (1 + super().sample(jax.random.fold_in(key, 1)))

        def log_prob(self, x):
            pdf = jax.scipy.stats.gamma.pdf
            return jnp.log((1 - self.chance) * pdf(x, 2.0) + self.chance * pdf(x, 2.0, scale=1 + self.size))

    def estimate(p, key):
        model = jt.Model(Gammas(*p), lambda x, u: Gammas(*p), lambda x, y: -x)
        return jt.particle_filter(model, 2000).init(key, 0.0)[1].log_evidence

    at = np.array([0.3, 1.5])
    exact = jax.grad(lambda p: jnp.log((1 - p[0]) / 4 + p[0] / (2 + p[1]) ** 2))(at)
    assert_unbiased(replicate(lambda key: jax.grad(estimate)(at, key), 24), exact)


@pytest.mark.parametrize(("kind", "sd"), [(Coin, 1.0), (Mixture, 2**0.5)])
def test_discrete_choices_held_in_floats(kind, sd):
    """The state also has an integer part, and a part that is a function of a parameter."""

    def estimate(p, key):
        draw = jt.Joint((kind(p[0], p[1]), jt.Delta(p[2]), jt.Categorical(jnp.zeros(2))))
        model = jt.Model(draw, lambda x, u: draw, lambda x, y: jt.Normal(x[0] + x[1], 1.0).log_prob(y))
        return jt.run(jt.particle_filter(model, 2000), key, Y[:3, 0] + 1).log_evidence

    def exact(p):
        return np.sum(
            np.log((1 - p[0]) * norm(p[2], sd).pdf(Y[:3] + 1) + p[0] * norm(p[1] + p[2], sd).pdf(Y[:3] + 1))
        )

    at = np.array([0.3, 1.5, -0.5])
    slopes = replicate(lambda key: jax.grad(estimate)(at, key), 24)
    assert_unbiased(slopes, [(exact(at + step) - exact(at - step)) / 2e-5 for step in 1e-5 * np.eye(3)])
    assert slopes.std(axis=0).max() < 0.3


def test_a_discrete_choice_with_no_log_prob_is_refused_and_a_smooth_draw_is_not():
    class Sampled(jt.Delta):
        log_prob = property()

        def sample(self, key):
            return self.value[0](key, self.value[1])

    def slope(draw):
        def evidence(p):
            start = Sampled((jax.tree_util.Partial(draw), p))
            return (
                jt.particle_filter(jt.Model(start, lambda x, u: start, lambda x, y: x), 8)
                .init(KEY, 0.0)[1]
                .log_evidence
            )

        return quickly(jax.grad(evidence))(0.5)

    np.testing.assert_allclose(slope(lambda key, p: p + jax.random.uniform(key)), 1, rtol=1e-5)
    np.testing.assert_allclose(slope(lambda key, p: jt.wrap_angle(p + jax.random.normal(key))), 1, rtol=1e-5)
    with pytest.raises(jt.InputError, match="discrete choice"):
        slope(lambda key, p: jnp.where(jax.random.uniform(key) < p, 1.0, 0.0))


@pytest.mark.parametrize("noise", [0.1, 0.0])
def test_the_gradient_with_singular_noise(noise):
    """An ARMA(1, 1), whose process noise has rank one, seen with and without noise."""

    def matrices(p, xp):
        shock = xp.exp(p[2]) * xp.array([1, p[1]])
        return xp.array([[p[0], 1], [0, 0]]), xp.outer(shock, shock), np.eye(1, 2), noise * np.eye(1)

    def ours(p):
        model = jt.linear_gaussian_model(jt.Normal(jnp.zeros(2), 1.0), *matrices(p, jnp))
        return jt.run(jt.kalman_filter(model), KEY, Y).log_evidence

    def exact(p):
        return kalman(*matrices(p, np), Y, np.zeros(2), np.eye(2)).log_evidence

    slope = quickly(jax.value_and_grad(ours))
    for at in np.array([[0.5, 0.4, 0.1], [0.2, 0.0, -0.3], [-0.3, -0.9, 0.0]]):
        value, gradient = slope(at)
        np.testing.assert_allclose(value, exact(at), atol=1e-3)
        np.testing.assert_allclose(
            gradient, [(exact(at + h) - exact(at - h)) / 2e-5 for h in 1e-5 * np.eye(3)], atol=5e-3
        )


def nile(variances):
    level, noise = jnp.sqrt(variances)
    return jt.Model(jt.Normal(0.0, 1e7**0.5), jt.Brownian(level), jt.Emission(lambda x: jt.Normal(x, noise)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transform", "starts"),
    [(jnp.exp, [[0, 0], [10, 10], [15, 2], [2, 15]]), (jnp.positive, [[28000, 28000], [100, 100], [1, 1]])],
    ids=["logarithms", "variances"],
)
def test_the_default_fit_converges_on_the_nile(transform, starts):
    def make(p):
        return jt.kalman_filter(nile(transform(p)))

    for start in starts:
        fit = jt.maximise_evidence(make, KEY, start, NILE)
        assert fit.converged and fit.log_evidence.shape == (200,)
        np.testing.assert_allclose(transform(fit.parameters), NILE_VARIANCES, rtol=0.01)


@pytest.mark.slow
def test_the_default_fit_of_a_particle_filter_travels_far():
    def make(p):
        model = nile(jnp.exp(p))
        return jt.particle_filter(
            jt.Model(jt.Normal(1100.0, 200.0), model.transition, model.log_likelihood), 300
        )

    def exact(variances):
        one = np.eye(1)
        return kalman(
            one, variances[0] * one, one, variances[1] * one, NILE[:, None], np.array([1100.0]), 4e4 * one
        )

    fit = jt.maximise_evidence(make, KEY, [0.0, 0.0], NILE)
    assert fit.converged
    assert exact(np.exp(fit.parameters)).log_evidence > exact(NILE_VARIANCES).log_evidence - 0.25


@pytest.mark.slow
def test_a_fit_that_stops_short_or_cannot_start_says_so():
    def make(p):
        return jt.kalman_filter(nile(p))

    optimiser = optax.adam(0.01)
    with pytest.warns(RuntimeWarning, match="not converged after 20 iterations"):
        assert not jt.maximise_evidence(
            make, KEY, [1.0, 1.0], NILE, optimiser=optimiser, iterations=20
        ).converged
    with pytest.raises(jt.InputError, match="no finite evidence"):
        jt.maximise_evidence(make, KEY, [-1.0, 1.0], NILE, optimiser=optimiser, iterations=20)
