"""The accuracy targets on real video, for one seed. `experiments.accuracy` takes the median of three."""

import json

import pytest

from experiments import tracker_filters
from experiments._clips import Clip
from experiments._report import Options
from experiments.accuracy import CASES, main, measure

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.clip}, {case.given}")
def test_the_default_meets_its_targets(data, case):
    scores = measure(Clip(data / "clips" / case.clip), case, seed=0, frames=slice(240))
    for name, (low, high) in case.targets.items():
        assert low <= scores[name] <= high, scores


def test_the_experiment_writes_both_tables(data, tmp_path):
    main(Options(data, quick=True, json=tmp_path / "figures.json", out=tmp_path))
    figures = json.loads((tmp_path / "figures.json").read_text())
    assert figures["accuracy"]["walk, 3D start"]["px"] < 12
    assert list(figures["ablation"]) == ["default", "no smoothing"]


def test_the_comparison_of_filters_scores_both_clips(data, tmp_path):
    tracker_filters.main(Options(data, quick=True, json=tmp_path / "figures.json", out=tmp_path))
    scores = json.loads((tmp_path / "figures.json").read_text())["gaussian-hmc"]
    assert scores["walk"]["px"] < 12 and scores["squat"]["px"] < 12
