import numpy as np
import pytest
import scipy.signal

import jaxtrack as jt

# An autoregression with coefficient 0.5 has an inefficiency factor of (1 + 0.5) / (1 - 0.5) = 3.
CHAINS = scipy.signal.lfilter(
    [0.75**0.5], [1, -0.5], np.random.default_rng(0).normal(size=(400, 500, 2)), axis=1
)


def test_effective_sample_size_and_inefficiency():
    np.testing.assert_allclose(jt.effective_sample_size({"x": CHAINS})["x"], 400 * 500 / 3, rtol=0.05)
    for mean in None, 0.0:
        factor = jt.inefficiency_factor(CHAINS.mean(axis=1), 1.0, 500, mean=mean)
        np.testing.assert_allclose(factor, 3, rtol=5 * np.sqrt(2 / 400))


def test_rhat_notices_a_stray_chain():
    chains = CHAINS[:4].copy()
    chains[0, :, 1] += 3
    agreeing, stray = jt.rhat(chains)
    assert agreeing < 1.02 and stray > 1.2
    with pytest.raises(jt.InputError, match="chains, draws"):
        jt.rhat(np.zeros(10))


def test_export_to_arviz():
    posterior = jt.to_arviz({"arm": {"angle": CHAINS[:4]}})["posterior"]
    assert posterior["arm.angle"].dims[:2] == ("chain", "draw")
    np.testing.assert_array_equal(posterior["arm.angle"], CHAINS[:4])


def test_particles_are_exported_with_equal_weights_and_are_not_chains():
    result = jt.Result(None, None, None, jt.Particles(np.arange(4.0), np.log([0.5, 1e-20, 0.25, 0.25])))
    np.testing.assert_array_equal(jt.to_arviz(result)["posterior"]["x"], [[0, 0, 2, 3]])
    with pytest.raises(jt.InputError, match="not Markov chains"):
        jt.rhat(result)
