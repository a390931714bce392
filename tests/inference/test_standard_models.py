"""The standard models of several dimensions, against their references."""

import jax
import numpy as np
import pytest

import jaxtrack as jt
from experiments import filter_suite
from experiments._report import Options
from experiments._standard_models import VECTOR, counts, errors
from tests.inference._exact import KEY, quickly

pytestmark = pytest.mark.slow


def errors_of(filter, problem):
    result = quickly(lambda y: jt.run(filter, KEY, y))(problem.observations)
    return errors(jax.tree.map(lambda leaf: leaf[None], result), problem.reference)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("bearings", jt.unscented_kalman_filter),
        ("lorenz63", lambda model: jt.particle_filter(model, 5000)),
        ("lorenz96", lambda model: jt.ensemble_kalman_filter(model, 2000)),
    ],
)
def test_the_filter_that_the_manual_advises(name, make):
    problem = VECTOR[name]()
    found = errors_of(make(problem.model), problem)
    assert found.mean < 0.15 and found.sd_share >= 0.95 and abs(found.log_evidence) < 1


def test_hmc_wins_on_counts_in_32_dimensions():
    problem = counts()
    ours = errors_of(jt.hmc_filter(problem.model, 128), problem)
    assert ours.mean < 0.1 and ours.sd_share >= 0.95
    for filter in jt.unscented_kalman_filter(problem.model), jt.particle_filter(problem.model, 5000):
        assert errors_of(filter, problem).mean > 4 * ours.mean


def test_the_experiment_writes_what_it_measures(tmp_path, monkeypatch):
    """With a quicker filter in the place of HMC."""
    monkeypatch.setattr(jt, "hmc_filter", lambda model, **_: jt.particle_filter(model, 20_000), raising=False)
    figures = filter_suite.main(Options(quick=True, out=tmp_path), ["nile"])["nile"]
    assert figures["unscented"]["mean_error"] < 1e-3 < figures["particle"]["mean_error"] < 0.1
    assert np.isfinite(figures["ensemble"]["evidence_error"])
    assert "| nile | unscented |" in (tmp_path / "filter_suite.md").read_text("utf-8")
    with pytest.raises(jt.InputError, match="--models takes"):
        filter_suite.main(Options(), ["thames"])
