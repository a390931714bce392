"""The Gauss-Newton path solver, against dense linear algebra in float64."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize

from jaxtrack.inference.smoothing.squares import (
    SquaresModel,
    Stencil,
    Term,
    Unknowns,
    White,
    changes,
    gauss_newton,
    hmc_draws,
    laplace_draws,
)

ROWS, SIZE = 14, 2


class Measured(Term):
    seen: jax.Array

    def values(self, view):
        state, shared = view
        return state @ np.array([[1.0, 0.3, 0.0], [0.2, -1.0, 0.7]], np.float32) + shared - self.seen


class Outlying(Measured):
    def cost(self, squares):
        return 2.5 * jnp.log1p(squares / 4)


class Habitual(Measured):
    def offset_cost(self, squares):
        return jnp.log1p(squares)


class Own(Term):
    def values(self, view):
        return view[0]


class Drifting(SquaresModel):
    def view(self, state, shared):
        return state, shared


def drifting(steps, kind=Measured, stiffness=0.3, weight=4.0):
    rng = np.random.default_rng(0)
    gaps = rng.uniform(0.03, 0.05, ROWS).astype("f")
    gaps[[0, 6]] = np.inf
    weights = np.full((ROWS, 3), weight, "f")
    weights[3, 1] = 0
    seen = rng.normal(0, 0.3, (ROWS, 3)).astype("f") + 4 * (np.arange(ROWS) == 8)[:, None] * (
        kind is Outlying
    )
    terms = {
        "seen": kind(Stencil.lasting(gaps, weights, 0.1, 0.8), seen),
        "push": Own(Stencil.acceleration(gaps, np.full((ROWS, SIZE), stiffness, "f"), 2.0)),
        "speed": Own(Stencil.rate(gaps, np.full((ROWS, SIZE), 0.2, "f"))),
    }
    return Drifting(terms, jnp.array([0.1, 0.0, 0.5]), jnp.array([0.3, 1.0, 0.0]), jnp.array(steps))


START = Unknowns(jnp.zeros((ROWS, SIZE)), jnp.zeros(3), jnp.zeros(3))
climb = jax.jit(lambda model, held=False: gauss_newton(model, START, jnp.full(SIZE, 1e-3), 30, held))


def unpacked(model, vector):
    steps = int(model.steps)
    states = jnp.pad(vector[: steps * SIZE].reshape(steps, SIZE), ((0, ROWS - steps), (0, 0)))
    return Unknowns(states, jnp.append(vector[-5:-3], 0.5), vector[-3:])


def packed(model, at):
    lead = at.shared.shape[:-1]
    return np.concatenate(
        [at.states[..., : int(model.steps), :].reshape(*lead, -1), at.shared[..., :2], at.offsets], -1
    )


def exact(model):
    def rows(vector):
        at = unpacked(model, vector)
        return ravel_pytree([model.residuals(at)[: int(model.steps)], model.white(at.shared), at.offsets])[0]

    zero = jnp.zeros(int(model.steps) * SIZE + 5)
    slopes, values = (np.asarray(x, float) for x in jax.jit(lambda: (jax.jacfwd(rows)(zero), rows(zero)))())
    return np.linalg.lstsq(slopes, -values)[0], np.linalg.inv(slopes.T @ slopes)


def covariance(model, factor):
    unit = np.eye(ROWS * SIZE + len(factor.last), dtype="f")
    white = White(unit[: ROWS * SIZE].reshape(ROWS, SIZE, -1), unit[ROWS * SIZE :])
    root = packed(model, jax.jit(changes)(model, factor, white))
    return root.T @ root


@pytest.mark.parametrize(
    ("steps", "stiffness", "weight"), [(1, 0.3, 4), (2, 0.3, 4), (11, 0.3, 4), (ROWS, 0.3, 4), (ROWS, 3, 1)]
)
def test_a_linear_model_gets_its_exact_mean_and_covariance_however_stiff(steps, stiffness, weight):
    model = drifting(steps, stiffness=stiffness, weight=weight)
    peak, (mean, spread) = climb(model), exact(model)
    sd = np.sqrt(np.diag(spread))
    assert np.abs((packed(model, peak.at) - mean) / sd).max() < 0.02 and peak.at.shared[2] == 0.5
    assert np.abs((covariance(model, peak.factor) - spread) / np.outer(sd, sd)).max() < 0.02


def test_held_parameters_stay_and_given_draws_of_them_carry_the_path_along():
    model = drifting(ROWS)
    peak, (mean, spread) = climb(model, True), exact(model)
    own, given = [-5, -4], np.array([[0.2, -0.4, 0]], "f")
    gain = spread[:, own] @ np.linalg.inv(spread[np.ix_(own, own)])
    np.testing.assert_allclose(packed(model, peak.at), mean - gain @ mean[own], atol=2e-3)
    still = jax.tree.map(jnp.zeros_like, peak.factor.white(jax.random.key(0), 1))
    drawn = jax.jit(laplace_draws)(model, peak.factor, still, {}, given)
    np.testing.assert_allclose(packed(model, drawn)[0], gain @ given[0, :2], atol=2e-4)
    forced = jax.jit(laplace_draws)(model, peak.factor, still, {"shared": given.T})
    np.testing.assert_allclose(packed(model, forced), packed(model, drawn), atol=1e-6)


def test_a_draw_moves_with_its_errors_as_the_mode_of_such_data_does():
    model, errors = drifting(11), np.random.default_rng(1).normal(size=(ROWS, 3)).astype("f")
    factor, shift = climb(model).factor, np.array([0.4, -0.3, 0], "f")
    still = jax.tree.map(jnp.zeros_like, factor.white(jax.random.key(0), 1))
    drawn = jax.jit(laplace_draws)(model, factor, still, {"seen": errors[..., None], "mean": shift[:, None]})
    other = eqx.tree_at(lambda m: m.terms["seen"].seen, model, model.terms["seen"].seen - errors)
    other = eqx.tree_at(lambda m: m.mean, other, model.mean + shift)
    np.testing.assert_allclose(packed(model, drawn)[0], exact(other)[0] - exact(model)[0], atol=1e-3)


def test_under_heavy_tails_it_reaches_the_mode_that_bfgs_does():
    model = drifting(ROWS, Outlying)
    found = packed(model, climb(model).at)
    cost = jax.jit(jax.value_and_grad(lambda vector: model.costs(unpacked(model, vector)).sum()))
    best = minimize(lambda x: tuple(np.asarray(v, float) for v in cost(x)), found, jac=True)
    assert cost(found)[0] - best.fun < 0.15 and np.abs(found[: ROWS * SIZE]).max() < 1


def test_offsets_with_heavy_tails_reach_the_mode_that_bfgs_does():
    model = drifting(ROWS, Habitual)
    shifted = model.terms["seen"].seen + np.array([[0, 0, 12]], "f")
    model = eqx.tree_at(lambda m: m.terms["seen"].seen, model, shifted)
    found = packed(model, climb(model).at)
    cost = jax.jit(jax.value_and_grad(lambda vector: model.costs(unpacked(model, vector)).sum()))
    best = minimize(lambda x: tuple(np.asarray(v, float) for v in cost(x)), found, jac=True)
    normal = exact(model)[0]
    assert cost(found)[0] - best.fun < 0.02 and cost(normal.astype("f"))[0] - best.fun > 0.05


def test_hmc_draws_a_skewed_heavy_tailed_path_as_a_grid_does():
    class Seen(Term):
        seen: jax.Array

        def values(self, view):
            return view[0] - self.seen

        def cost(self, squares):
            return 2.5 * jnp.log1p(squares / 4)

    def counts(states):  # One event at each step, at the rate exp(state).
        return (states - jnp.exp(states))[:, 0]

    seen, gaps, ones = (
        np.array([[0.2], [3], [0.5], [-1], [0], [0]], "f"),
        np.ones(6, "f"),
        np.ones((6, 1), "f"),
    )
    gaps[0] = np.inf
    terms = {"seen": Seen(Stencil.fresh(2 * ones), seen), "speed": Own(Stencil.rate(gaps, ones))}
    model = Drifting(terms, jnp.zeros(1), jnp.zeros(1), jnp.array(5))

    @jax.jit
    def sampled():
        peak = gauss_newton(model, Unknowns(0 * ones, jnp.zeros(1), jnp.zeros(0)), jnp.zeros(1), 20)
        return hmc_draws(model, *peak[:2], counts, jax.random.key(0), chains=64, warmup=30, draws=100).states

    grid = np.linspace(-6, 6, 601)
    own = (1 + (grid - seen[:5]) ** 2) ** -2.5 * np.exp(grid - np.exp(grid))
    link, (ahead, behind) = np.exp(-0.5 * (grid - grid[:, None]) ** 2), np.ones((2, *own.shape))
    for t in range(4):
        ahead[t + 1], behind[3 - t] = link @ (ahead[t] * own[t]), link @ (behind[4 - t] * own[4 - t])
    exact, states = ahead * own * behind, np.asarray(sampled())[:, :, :5, 0]
    for power in (1, 2):
        each = np.mean(states**power, axis=1)
        errors = (each.mean(0) - exact @ grid**power / exact.sum(1)) / (each.std(0) / 8)
        assert np.abs(errors).max() < 4


def test_a_lasting_error_has_the_covariance_that_it_states():
    times, sd = np.array([0, 0.03, 0.1, 0.12, 0.4]), np.array([1.0, 2.0, 0.5, 1.0, 3.0])
    taps, _, loading = Stencil.lasting(
        np.diff(times, prepend=-np.inf).astype("f"), (1 / sd).astype("f"), 0.2, 0.7
    )
    filtering = np.diag(taps[0]) + np.diag(taps[1][1:], -1)
    errors = np.linalg.solve(filtering, np.column_stack([np.eye(5), loading]))
    wanted = np.outer(sd, sd) * (np.exp(-np.abs(times[:, None] - times) / 0.2) + 0.49)
    np.testing.assert_allclose(errors @ errors.T, wanted, rtol=1e-4)
