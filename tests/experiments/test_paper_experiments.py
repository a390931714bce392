"""The quick mode of each experiment, with what its figures must show."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from experiments import (
    brubaker,
    choo2001,
    edge_ablation,
    edge_kernel,
    fit_gait,
    fit_latent,
    luo_fleet,
    poon2002,
    poon2002_sequence,
    sidenbladh2000,
)
from experiments._report import Options
from jaxtrack.motion import Gait, Latent

pytestmark = pytest.mark.slow


def quick(module, data, folder):
    module.main(Options(data, quick=True, json=folder / "figures.json", out=folder))
    name = module.__name__.rpartition(".")[2]
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / f"{name}.md").read_text(encoding="utf-8").startswith("| ")
    return json.loads((folder / "figures.json").read_text())


def test_luo_fleet(data, tmp_path):
    for figures in quick(luo_fleet, data, tmp_path).values():
        linear, constant = (figures["models"][f"Gaussian, {kind} mixing"] for kind in ("linear", "constant"))
        assert linear["test_bits"] > constant["test_bits"] > 0
        # EM and direct maximisation share no code.
        assert figures["em_phase_width"] == pytest.approx(linear["values"][0][2], rel=0.05)
        assert figures["area_under_roc"] > 0.8


def test_choo2001(data, tmp_path):
    figures = quick(choo2001, data, tmp_path)
    (row,) = figures["single_frame"]
    # A clock sets the number of particles, but in 28 dimensions their variance hardly depends on it.
    assert figures["variance_ratio_28d"] > 100
    assert figures["paper_settings_variance_ratio_28d"] > 5
    assert row["particle_variance"][-1] > row["particle_variance"][0] / 2
    assert row["hmc_variance"][-1] < row["hmc_variance"][0] / 2


def test_speedups_keep_measurement_and_extrapolation_apart():
    times = np.array([1.0, 2, 4, 8])
    assert choo2001.speedups(times, 1 / times, 4 / times)["measured_speedup"] == pytest.approx(4)
    assert choo2001.speedups(times, 4 / times, 1 / times)["measured_speedup"] == pytest.approx(1 / 4)
    far = choo2001.speedups(times, 1 / times, np.full(4, 50.0))
    assert far["measured_is_bound"]
    assert (far["measured_speedup"], far["extrapolated_speedup"]) == pytest.approx((8, 400))


def test_poon2002(data, tmp_path):
    """The papers page reports that the result does not reproduce, and why. It must change if this fails."""
    figures = quick(poon2002, data, tmp_path)
    protocol, narrow = figures["comparisons"].values()
    assert protocol["dimensions"] == 14 and figures["variance_ratio"] == protocol["variance_ratio"]
    # A clock sets the number of particles, so these leave room for several times fewer.
    assert figures["interval"][0] < figures["variance_ratio"] < figures["interval"][1] < 1
    assert 0.8 < protocol["posterior_width"] < 1
    assert 1 / 1000 < protocol["effective_reference"] / protocol["reference"] < 1 / 100
    assert 3 < protocol["hmc_worth"] < 30 < narrow["hmc_worth"]
    assert narrow["rejections"] < protocol["rejections"] < 0.5


def test_poon2002_sequence(data, tmp_path):
    figures = quick(poon2002_sequence, data, tmp_path)
    assert figures["interval"][0] < figures["variance_ratio"] < figures["interval"][1]
    # Both start on the walker and drift off. Four frames are too few to tell their spreads apart.
    for found in figures["filters"].values():
        assert found["error_mm"][0] < 40 < found["error_mm"][-1]
        assert found["sd_mm"][-1] > 2 * found["sd_mm"][0]


def test_the_interval_of_a_variance_ratio_covers_the_true_one():
    errors = np.random.default_rng(0).normal(size=(20, 2, 50, 3)) ** 2
    low, high = np.transpose([poon2002.ratio_interval(6 * first, second) for first, second in errors])
    assert np.sum((low < 6) & (high > 6)) >= 17 and np.all(high / low < 3)


def test_sidenbladh2000(data, tmp_path):
    figures = quick(sidenbladh2000, data, tmp_path)
    walk, prior = figures["circular walk"], figures["prior alone"]
    # A seed has about half of the prior's error, unless it loses the walker, so this is the median of three.
    assert walk["px"] < 0.6 * prior["px"] and walk["last_px"] < prior["last_px"] / 2


def test_edge_ablation(data, tmp_path):
    figures = quick(edge_ablation, data, tmp_path)
    errors = figures["edges alone"]["walk"]
    # The finding is 15 px or less, and single runs have a standard deviation of 1.6 px.
    assert np.mean(errors) < 15 + 2 * 1.6 / np.sqrt(len(errors))


def test_brubaker(tmp_path):
    gaits = quick(brubaker, tmp_path, tmp_path)["gaits"]
    assert max(gait["periodicity_error"] for gait in gaits) < 1e-3
    for name in ("speed", "step_length", "stiffness", "impulse"):
        assert np.all(np.diff([gait[name] for gait in gaits]) > 0)


def test_edge_kernel(tmp_path):
    figures = quick(edge_kernel, tmp_path, tmp_path)
    assert figures["correlation"] > 0.95
    assert figures["kernel_speedup"] == pytest.approx(
        figures["times"]["kernel, plain"]["ms"] / figures["times"]["kernel, tuned"]["ms"]
    )


def test_models_are_fitted_to_a_users_own_file(data, tmp_path):
    files = (data / "cmu" / "bvh" / "35_02.bvh",)
    fit_gait.main(tmp_path / "gait.npz", files, scale=0.056444)
    fit_latent.main(tmp_path / "latent.npz", files, scale=0.056444)
    # That walk has cycles of 1.1 s, and the legs are 0.95 m long.
    cadence = np.exp(Gait.load(tmp_path / "gait.npz").log_cadence[0]) * np.sqrt(9.81 / 0.95)
    assert cadence == pytest.approx(1 / 1.1, rel=0.1)
    assert Latent.load(tmp_path / "latent.npz").points.shape == (68, 2)


def test_missing_data_is_one_message_that_says_where_to_get_it(tmp_path):
    command = [sys.executable, "-m", "experiments.fit_edges", tmp_path, "--out", tmp_path / "edges.npz"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert result.returncode == 2
    assert "Berkeley" in result.stderr and "Traceback" not in result.stderr
