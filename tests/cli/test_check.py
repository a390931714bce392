"""`jaxtrack check`, with the CPU in the device's place."""

import os
import subprocess
import sys

import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack._check import CASES
from jaxtrack._check._compare import Outcome, gap, outcome
from jaxtrack.cli import main

WITHOUT_VIDEO = """
import sys
sys.modules.update(dict.fromkeys(["av", "ai_edge_litert", "matplotlib", "tyro"]))
from jaxtrack.cli._main import script
script()
"""


@pytest.fixture(autouse=True)
def own_environment(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")})


def test_every_filter_is_checked():
    filters = {name for name in jt.inference.__all__ if name.endswith("_filter")}
    assert filters - set(CASES) == {"extended_kalman_filter"}  # which is `kalman_filter`


def test_the_gap_is_in_standard_deviations_and_a_nan_is_never_small():
    cpu = Outcome(np.zeros(4), np.full(4, 2.0))
    assert gap(cpu, cpu._replace(mean=np.ones(4))) == gap(cpu, cpu._replace(sd=np.ones(4))) == 0.5
    assert np.isnan([gap(cpu, cpu._replace(sd=np.array([2, 2, 2, np.nan]))), gap(cpu, Outcome())]).all()


def test_an_unknown_name_is_answered_with_the_choices(capsys):
    assert main(["check", "kalmann"]) == 2 and "particle_filter" in capsys.readouterr().err


@pytest.mark.slow
def test_a_device_that_errs_wavers_or_raises_is_found_out(monkeypatch, capsys):
    def wavering(width, honest=CASES["kalman_filter"].make):
        work, random = honest(width), np.random.default_rng(0)
        return lambda seed: tuple(part * random.normal(1, 0.01) for part in work(seed))

    def raising(width):
        raise RuntimeError("no such kernel\nand much more")

    for name, make in (("kalman_filter", wavering), ("grid_filter", raising)):
        monkeypatch.setitem(CASES, name, CASES[name]._replace(make=make))
    assert main(["check", "--quick", "kalman_filter", "grid_filter", "particle_filter"]) == 1
    printed = capsys.readouterr().out
    assert "| no | FAILED |" in printed and "| FAILED RuntimeError: no such kernel |" in printed
    assert "| yes | ok |" in printed and "1 of 3 agree" in printed and "--resume will not" in printed


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_another_seed_stays_within_the_tolerance(name):
    """A device's rounding can turn a sampler as far as another seed would."""
    first, second = (outcome((name, CASES[name].widths[0]), seed) for seed in (0, 1))
    assert not first.error and first.repeats and gap(first, second) < CASES[name].tolerance


@pytest.mark.slow
def test_the_command_needs_no_video_library_detector_or_data(tmp_path):
    command = [sys.executable, "-c", WITHOUT_VIDEO, "check", "--quick", "edge_kernel", "track_keypoints"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and not done.stderr, done.stdout + done.stderr
    assert done.stdout.count("| 0 | yes | ok |") == 2 and "--resume" not in done.stdout
