"""The particle filters' gradient: bounded under chaos, and right where there is no density."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

import jaxtrack as jt
from tests.inference._exact import KEY, assert_unbiased, kalman, on_grid, quickly, replicate


def slope_of(function, at):
    return [(function(at + h) - function(at - h)) / 2e-5 for h in 1e-5 * np.eye(len(at))]


def chaotic(p):
    return jt.Model(
        jt.Normal(0.0, 1.0),
        lambda x, u: jt.Normal(p[0] * jnp.sin(2 * x), p[1]),
        jt.Emission(lambda x: jt.Normal(x, 1.0)),
    )


def marginalised(model, count):
    """The linear part is the observation's noise."""

    def given(x):
        return jt.Model(
            jt.Normal(x, 0.6), lambda z, u: jt.Normal(x, 0.6), jt.Emission(lambda z: jt.Normal(z, 0.8))
        )

    return jt.rao_blackwellised_filter(model.initial, model.transition, given, count)


def auxiliary(model, count):
    return jt.auxiliary_filter(model, count, lookahead=lambda x, y, u: model.transition(x, u).log_prob(y) / 5)


def chaotic_series(at):
    """Observations, and their exact log evidence as a function of the parameters."""
    grid, random, x = np.linspace(-6, 6, 121), np.random.default_rng(0), [0.3]
    for _ in range(59):
        x.append(at[0] * np.sin(2 * x[-1]) + at[1] * random.normal())
    y = x + random.normal(size=60)

    def exact(p):
        moves = norm.pdf(grid, p[0] * np.sin(2 * grid[:, None]), p[1])
        return on_grid(grid, norm.pdf(grid), moves, norm.pdf(y[:, None], grid)).log_evidence

    return y, exact


@pytest.mark.slow
@pytest.mark.parametrize("make", [jt.particle_filter, auxiliary, marginalised, jt.quasi_monte_carlo_filter])
def test_the_gradient_on_chaotic_dynamics(make):
    y, exact = chaotic_series(at := np.array([2.0, 0.6]))
    slopes = replicate(
        lambda key: jax.grad(lambda p: jt.run(make(chaotic(p), 512), key, y).log_evidence)(at), 24
    )
    assert_unbiased(slopes, slope_of(exact, at))
    # One whole path's score has an sd of √(2 × 60) / 0.6 = 18.
    assert slopes.std(axis=0).max() < 9


@pytest.mark.slow
def test_a_fit_climbs_to_the_maximum_on_chaotic_dynamics():
    (y, exact), start = chaotic_series([2.0, 0.6]), np.array([1.2, 0.3])

    def make(p):
        return jt.particle_filter(chaotic((p[0], jnp.exp(p[1]))), 500)

    def loss(p):
        return -exact((float(p[0]), np.exp(float(p[1]))))

    fit = quickly(lambda key: jt.maximise_evidence(make, key, start, y))(KEY)
    best = minimize(loss, [2.0, -0.5]).fun
    # One standard error of a parameter costs half a nat.
    assert fit.converged and loss(fit.parameters) - best < 0.2 < loss(start) - best - 2


class Own(jt.Distribution):
    """Noise times `shape`, about `centre`. Its `log_prob` reads the last entry alone."""

    centre: jax.Array
    shape: jax.Array

    def sample(self, key):
        return self.centre + self.shape * jax.random.normal(key)

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x[-1], self.centre[-1], self.shape[-1])


class Box(Own):
    def sample(self, key):
        return self.centre + self.shape * jax.random.uniform(key)

    def log_prob(self, x):
        place = (x - self.centre) / self.shape
        return jnp.sum(jnp.where((place >= 0) & (place <= 1), -jnp.log(self.shape), -jnp.inf))


class Stub(Own):
    def log_prob(self, x):
        raise NotImplementedError


def pair(*entries):
    return jnp.array(entries)


# Each has the parameter in its location and its spread. The flags say which entries should be held.
KINDS = {
    "noiseless entry": (lambda p: jt.Normal(pair(p, p), pair(0, p)), [False, True]),
    "tiny noise": (lambda p: jt.Normal(pair(p, p), pair(1e-3 * p, p)), [False, True]),
    "correlated": (lambda p: jt.MultivariateNormal(pair(p, 1), cholesky=pair([p, 0], [p, 1])), [True, True]),
    "singular": (lambda p: jt.MultivariateNormal(pair(p, 1), cholesky=pair([p, 0], [3, 0])), [True, False]),
    "hidden noise": (
        lambda p: jt.MultivariateNormal(pair(p, p), cholesky=pair([0, 0], [p, 1])),
        [False, False],
    ),
    "lagged": (lambda p: jt.Autoregressive(pair(p, 0), p)(pair(p, 1)), [True, False]),
    "moving bound": (lambda p: jt.Beta(2 * p, 0.7, 0.0, pair(p, 1)), [False, True]),
    "angle": (lambda p: jt.WrappedNormal(pair(p), p / 2), [True]),
    "point mass": (lambda p: jt.Mixture([p, 1], [jt.Delta(pair(p)), jt.Normal(pair(-p), p)]), [False]),
    "student": (lambda p: dist.StudentT(10 * p, pair(p), p), [True]),
    "gamma": (lambda p: dist.Gamma(pair(3 * p), 2.0), [True]),
    "uniform": (lambda p: dist.Uniform(pair(0), p), [False]),
    "own": (lambda p: Own(pair(p), pair(p)), [True]),
    "own, singular": (lambda p: Own(pair(2 * p, p), pair(1, p)), [False, False]),
    "own, no noise": (lambda p: Own(pair(p), pair(0 * p)), [False]),
    "own, bounded": (lambda p: Box(pair(p), pair(p)), [False]),
    "own, no density": (lambda p: Stub(pair(p), pair(p)), [False]),
}
# The expectation of the sum of the squares.
SQUARES = {
    "noiseless entry": lambda p: 3 * p**2,
    "tiny noise": lambda p: 3.000001 * p**2,
    "correlated": lambda p: 3 * p**2,
    "singular": lambda p: 2 * p**2,
    "hidden noise": lambda p: 3 * p**2,
    "lagged": lambda p: p**4 + p + p**2,
    "moving bound": lambda p: (p**2 + 1) * 2 * p * (2 * p + 1) / ((2 * p + 0.7) * (2 * p + 1.7)),
    "angle": lambda p: 1.25 * p**2,
    "point mass": lambda p: (p**3 + 2 * p**2) / (1 + p),
    "student": lambda p: p**2 * (1 + 10 * p / (10 * p - 2)),
    "gamma": lambda p: 3 * p * (3 * p + 1) / 4,
    "uniform": lambda p: p**2 / 3,
    "own": lambda p: 2 * p**2,
    "own, singular": lambda p: 6 * p**2,
    "own, no noise": lambda p: p**2,
    "own, bounded": lambda p: 7 * p**2 / 3,
    "own, no density": lambda p: 2 * p**2,
}


@pytest.mark.parametrize("name", KINDS)
def test_only_what_has_a_density_is_held(name):
    (make, held), count = KINDS[name], 20000
    cloud = jt.Particles(np.random.default_rng(0).normal(size=(count, len(held))).astype(np.float32))

    def moved(p):
        model = jt.Model(jt.Normal(0.0, 1.0), lambda x, u: make(p), lambda x, y: 0.0)
        after = jt.predict(KEY, model, cloud, hold=True)
        return count * after.weights * jnp.sum(after.values**2, axis=1), after.values

    _, (slopes, changes) = quickly(lambda p: jax.jvp(moved, (p,), (1.0,)))(0.8)
    assert_unbiased(slopes, slope_of(lambda p: SQUARES[name](p[0]), np.array([0.8])), rounding=1e-4)
    assert (np.mean(changes == 0, axis=0) > 0.99).tolist() == held


@pytest.mark.slow
@pytest.mark.parametrize("guided", [False, True])
def test_a_parameter_of_a_noiseless_part(guided):
    y, at = np.array([0.5, 1.4, 1.1, 2.0, 0.7]), np.array([0.8, 0.7])

    def estimate(p, key):
        def transition(x, u, widening=1.0):
            return jt.Joint((jt.Delta(p[0] * x[0] + x[1]), jt.Normal(0.5 * x[1], widening * p[1])))

        model = jt.Model(jt.Normal((0.0, 0.0), 1.0), transition, jt.Emission(lambda x: jt.Normal(x[0], 1.0)))
        proposal = (lambda x, y, u: transition(x, u, 1.3)) if guided else None
        return jt.run(jt.particle_filter(model, 2000, proposal=proposal), key, y).log_evidence

    def exact(p):
        matrices = np.array([[p[0], 1], [0, 0.5]]), np.diag([0, p[1] ** 2]), np.eye(1, 2), np.eye(1)
        return kalman(*matrices, y[:, None], np.zeros(2), np.eye(2)).log_evidence

    slopes = replicate(lambda key: jax.grad(estimate)(at, key), 24)
    assert_unbiased(slopes, slope_of(exact, at))
    assert slopes.std(axis=0).max() < 0.3


def test_unweighted_draws_keep_their_own_derivative():
    def mean(p):
        return jt.predict(KEY, chaotic((p, 0.5)), jt.Particles(jnp.ones(4))).values.mean()

    np.testing.assert_allclose(quickly(jax.grad(mean))(2.0), np.sin(2), rtol=1e-5)


def test_a_choice_with_no_density_is_refused_even_if_its_parameter_is_not_a_field():
    def evidence(p):
        class Births(jt.Distribution):
            def sample(self, key):
                return jt.Poisson(p).sample(key)

        model = jt.Model(jt.Delta(0), lambda x, u: Births(), lambda x, y: -1.0 * x)
        return jt.run(jt.particle_filter(model, 8), KEY, np.zeros(2)).log_evidence

    with pytest.raises(jt.InputError, match=r"discrete choice.*iterated_filtering"):
        jax.eval_shape(jax.grad(evidence), 1.0)


class Plain(jt.Filter):
    model: jt.Model

    def init(self, key, y, u=None):
        return jt.reweight(self.model, jt.initial_particles(key, self.model, 2000), y)

    def step(self, key, state, y, u=None):
        return jt.reweight(self.model, jt.predict(key, self.model, state), y)


@pytest.mark.parametrize("make", [lambda model: jt.particle_filter(model, 2000), Plain], ids=["built", "own"])
def test_the_gradient_of_a_batch_of_sequences(make):
    y, at, grid = (
        np.array([[0.5, 1.4, -1.1], [0.2, -0.9, 1.0]]),
        np.array([2.0, 0.6]),
        np.linspace(-6, 6, 121),
    )

    def exact(p):
        moves = norm.pdf(grid, p[0] * np.sin(2 * grid[:, None]), p[1])
        return sum(on_grid(grid, norm.pdf(grid), moves, norm.pdf(x[:, None], grid)).log_evidence for x in y)

    slopes = replicate(
        lambda key: jax.grad(lambda p: jt.run_batch(make(chaotic(p)), key, y).log_evidence.sum())(at), 24
    )
    assert_unbiased(slopes, slope_of(exact, at))
