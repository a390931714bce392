"""The pieces of the HMC filter: each can be swapped, and together they are the filter."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.inference.distributions import _random
from jaxtrack.inference.mcmc._hmc import integrate
from tests.inference._exact import (
    INPUTS,
    KEY,
    OBSERVATIONS,
    H,
    R,
    assert_unbiased,
    condition,
    linear_model,
    quickly,
    replicate,
)


def documented(name):
    """A class or function from the page on the HMC filter."""
    page = (Path(__file__).parents[2] / "docs" / "hmc.md").read_text("utf-8")
    names = {"jax": jax, "jnp": jnp, "jt": jt}
    exec(re.search(rf"^(class|def) {name}\(.*?(?=\n\n\n|^```)", page, re.MULTILINE | re.DOTALL)[0], names)
    return names[name]


@pytest.mark.slow
def test_choo_and_fleets_filter_from_the_manual_is_ours():
    papers = {"start": "resample", "prior": "final", "ancestors": "summed", "metric": "curvature"}
    ours = jt.hmc_filter(linear_model(), 32, samples=4, burn_in=6, step_size=0.4, leapfrog_steps=3, **papers)
    theirs = documented("ChooFleet")(linear_model())
    found, expected = (
        quickly(lambda key, f=f: jt.run(f, key, OBSERVATIONS[:3], INPUTS[:3]))(KEY) for f in (theirs, ours)
    )
    np.testing.assert_allclose(found.state.samples, expected.state.samples, atol=1e-4)
    np.testing.assert_allclose(found.info.log_evidence, expected.info.log_evidence, atol=1e-4)


@pytest.mark.slow
def test_a_start_of_ones_own_gives_the_exact_answer():
    filter = jt.hmc_filter(linear_model(), start=documented("importance_start"), burn_in=4, prior="samples")
    states, infos = replicate(lambda key: filter.init(key, OBSERVATIONS[0]), 24)
    mean, covariance, evidence = condition(np.zeros(2), np.eye(2), H, R, OBSERVATIONS[0])
    assert_unbiased(states.mean, mean)
    assert_unbiased(states.variance, np.diag(covariance))
    assert_unbiased(np.exp(infos.log_evidence - evidence), 1.0)
    assert np.std(states.mean, axis=0).max() < 0.05


def test_the_default_pieces_share_one_copy_of_the_likelihood():
    model = jt.Model(jt.Normal(jnp.zeros(3), 1.0), jt.Brownian(1.0), lambda x, y: jnp.sum(jnp.arctan(x - y)))
    program = jax.make_jaxpr(lambda y: jt.hmc_filter(model, 16).init(KEY, y))(jnp.zeros(3)).jaxpr

    def copies(program):
        inner = (
            copies(part) for step in program.eqns for part in jax.extend.core.jaxprs_in_params(step.params)
        )
        return sum(step.primitive.name == "atan" for step in program.eqns) + sum(inner)

    assert copies(program) == 1


def test_straightening_and_kept_momentum_are_options_that_a_long_burn_in_turns_on():
    def options(**given):
        filter = jt.hmc_filter(linear_model(), **given)
        return filter.adapt.refit_metric, filter.adapt.straighten, filter.kernel.kept_momentum

    assert options() == options(burn_in=15) == options(burn_in=16, metric="curvature") == (False, False, None)
    assert options(burn_in=16) == options(start="resample") == (True, True, 0.5)
    assert options(burn_in=16, leapfrog_steps=3) == options(burn_in=16, kept_momentum=0) == (True, True, None)
    assert options(burn_in=16, straighten=False) == (True, False, 0.5)
    assert options(burn_in=8, straighten=True, kept_momentum=0.25) == (False, True, 0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"straighten": True}, "burn_in of at least 8"),
        ({"straighten": True, "burn_in": 8, "metric": "curvature"}, "dense"),
        ({"kept_momentum": 1.0}, "kept_momentum"),
        ({"harmonic": True, "tempering": 1.1}, "cannot be combined"),
        ({"harmonic": True, "step_size": 4.0}, "step_size of harmonic"),
        ({"adapt": 3}, "adapt must be a function"),
        ({"start": lambda key, chains: None}, "must return Chains"),
        ({"sample": lambda key, chains: chains}, "no samples"),
    ],
)
def test_a_misfitting_piece_is_named(options, message):
    with pytest.raises(jt.InputError, match=message):
        jax.eval_shape(lambda: jt.hmc_filter(linear_model(), 8, **options).init(KEY, OBSERVATIONS[0]))


def test_harmonic_steps_are_on_only_where_the_filter_tunes_a_long_run():
    def harmonic(**given):
        return jt.hmc_filter(linear_model(), **given).kernel.harmonic

    assert harmonic(burn_in=16) and harmonic(harmonic=True) and not harmonic()
    for given in {"step_size": 0.3}, {"leapfrog_steps": 3}, {"tempering": 1.1}, {"harmonic": False}:
        assert not harmonic(burn_in=16, **given)


def test_harmonic_steps_are_exact_for_a_normal_and_reversible_for_all():
    scale, momentum = jnp.array([[0.5, 0.0], [0.2, 0.6]]), jnp.array([0.7, -1.1])

    @quickly
    def there_and_back(skew):
        def evaluate(position):
            def log_density(x):
                white = jnp.linalg.inv(scale) @ (x - 3)
                return -0.5 * white @ white - skew * jnp.sum(jnp.exp(white))

            return jt.Chain.at(log_density, position)

        start = evaluate(jnp.array([2.5, 3.5]))
        end, final = integrate(evaluate, start, momentum, 0.9, 3, scale, None, harmonic=True)
        back, _ = integrate(evaluate, end, -final, 0.9, 3, scale, None, harmonic=True)
        error = end.log_density - start.log_density - 0.5 * (final @ final - momentum @ momentum)
        return jnp.abs(error), jnp.abs(back.position - start.position).max()

    assert max(there_and_back(0.0)) < 1e-5
    error, gap = there_and_back(0.3)
    assert error > 1e-3 and gap < 1e-5


def test_steps_about_a_centre_are_exact_for_its_normal_reversible_and_accurate_near_it():
    scale, momentum = jnp.array([0.5, 2.0]), jnp.array([0.7, -1.1])

    @quickly
    def there_and_back(skew, steps, centre):
        def log_density(x):
            return -0.5 * jnp.sum(((x - 3) / scale) ** 2) - skew * jnp.sum(((x - 3) / scale) ** 3)

        start, options = jt.Chain.at(log_density, jnp.array([2.5, 3.5])), (1.5 / steps, steps, scale)
        end, final = jt.leapfrog(log_density, start, momentum, *options, centre=centre)
        back, _ = jt.leapfrog(log_density, end, -final, *options, centre=centre)
        error = end.log_density - start.log_density - 0.5 * (final @ final - momentum @ momentum)
        return jnp.abs(error), jnp.abs(back.position - start.position).max()

    for steps in 1, 2, 3, 4, 5, 6, 15:
        assert max(there_and_back(0.0, steps, 3.0)) < 1e-5 and there_and_back(0.1, steps, 3.0)[1] < 1e-5
    assert there_and_back(0.02, 3, 3.0)[0] < 0.05 * there_and_back(0.02, 3, None)[0]
    with pytest.raises(jt.InputError, match="matrix as the scale"):
        jt.hmc_move(KEY, jnp.sum, jt.Chain.unevaluated(momentum), 0.1, 3, jnp.eye(2), centre=0.0)


def test_the_chains_keys_are_those_of_jax():
    for key in KEY, jax.random.key(1, impl="rbg"):
        assert jnp.all(_random.split(key, 3) == jax.random.split(key, 3))
        assert _random.fold_in(key, jnp.int32(7)) == jax.random.fold_in(key, 7)


def test_only_a_small_model_with_our_pieces_counts_as_small():
    def is_small(log_likelihood=lambda x, y: -jnp.sum((x - y) ** 2), transition=None, size=3, **options):
        model = jt.Model(jt.Normal(jnp.zeros(3), 1.0), transition or jt.Brownian(1.0), log_likelihood)
        return jt.hmc_filter(model, **options)._has_small_model(jnp.zeros(size), None)

    def long(x):
        return sum(jnp.sin(k * x) for k in range(200))

    assert is_small() and jt.hmc_filter(linear_model())._has_small_model(OBSERVATIONS[0], INPUTS[0])
    assert not is_small(lambda x, y: jnp.sum(long(x)))
    assert not is_small(transition=lambda x, u: jt.Normal(long(x), 1.0))
    assert not is_small(size=(10_000, 3))
    assert not is_small(start=documented("importance_start"))
