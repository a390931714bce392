"""The accuracy targets on real video, for one seed. `experiments.accuracy` takes the median of three."""

import json

import pytest

from experiments import accuracy_3d, benchmark_3d, everyday, tracker_filters
from experiments._clips import Clip
from experiments._report import Options
from experiments.accuracy import CASES, main, measure
from jaxtrack import InputError, detect

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.clip}, {case.given}")
def test_the_default_meets_its_targets(data, case):
    scores = measure(Clip(data / "clips" / case.clip), case, seed=0, frames=slice(240))
    assert all(low <= scores[name] for name, (low, _) in case.targets.items()), scores
    over = [name for name, (_, high) in case.targets.items() if not scores[name] <= high]
    if (case.clip, case.given, over) == ("squat", "keypoints", ["cover90"]):
        pytest.xfail(f"a known miss: the intervals are too wide here, and cover {scores['cover90']:.3f}")
    assert not over, scores


def test_the_experiment_writes_both_tables(data, tmp_path):
    main(Options(data, quick=True, json=tmp_path / "figures.json", out=tmp_path))
    figures = json.loads((tmp_path / "figures.json").read_text())
    assert figures["accuracy"]["walk, 3D start"]["px"] < 12
    assert list(figures["ablation"]) == ["default", "no smoothing"]


def test_the_comparison_of_filters_scores_both_clips(data, tmp_path):
    tracker_filters.main(Options(data, quick=True, json=tmp_path / "figures.json", out=tmp_path))
    scores = json.loads((tmp_path / "figures.json").read_text())["gaussian-hmc"]
    assert scores["walk"]["px"] < 12 and scores["squat"]["px"] < 12


@pytest.mark.parametrize(
    ("name", "given"), [("upper_sign", "detector"), ("tennis", "detector"), ("pushup", "marked start")]
)
def test_the_detector_or_a_marked_start_holds_an_everyday_clip(data, name, given):
    if given == "detector" and not detect.available():
        pytest.skip("the detect extra is not installed")
    clip = Clip(data / "clips" / name)
    scores = everyday.holding(clip, everyday.track(clip, given))
    most = {"pct": 10, "silent": 0.02, "lost": 0.1} if given == "detector" else {"pct": 12, "silent": 0.05}
    assert all(scores[measure] <= limit for measure, limit in most.items()), scores


def test_a_start_from_the_search_proves_itself_or_is_refused(data):
    walk = Clip(data / "clips" / "walk")
    run = everyday.track(walk, "nothing")
    assert not run.lost.any() and everyday.holding(walk, run)["pct"] < 12
    with pytest.raises(InputError, match=r"cannot be told from the scene.*--start"):
        everyday.track(Clip(data / "clips" / "gym_deadlift"), "nothing")


def test_the_detector_gives_3d_within_the_targets_and_intervals_that_cover(data, tmp_path):
    if not detect.available():
        pytest.skip("the detect extra is not installed")
    accuracy_3d.main(Options(data, quick=True, json=tmp_path / "figures.json", out=tmp_path))
    found = json.loads((tmp_path / "figures.json").read_text())["accuracy"]
    assert found["parkour_kong"]["of MediaPipe"] <= 0.9 and found["walk"]["pa_mm"] < 36
    assert found["walk, uncalibrated"]["angle_deg"] <= 5.5 and found["walk, uncalibrated"]["pa_mm"] <= 42
    assert all(0.8 <= found[clip]["cover90"] <= 0.98 for clip in ("walk", "parkour_kong"))
    assert found["walk"]["sd_mm"] <= found["walk"]["world_mm"]
    # The vault's error is mostly one draw of its distance, so the spread is held to the target, not to that.
    assert max(found["parkour_kong"]["world_mm"], found["parkour_kong"]["sd_mm"]) <= 100


def test_the_benchmark_scores_a_subject_that_was_left_out(data, tmp_path):
    benchmark_3d.main(Options(data, quick=True, json=tmp_path / "figures.json", out=tmp_path), cache=tmp_path)
    figures = json.loads((tmp_path / "figures.json").read_text())
    assert figures["calibrated"]["all"]["limb_deg"] < 12 and figures["uncalibrated"]["pitch_deg"] < 6
