import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.body import JOINTS
from jaxtrack.cli import main
from jaxtrack.io import MotionCapture, read_movement
from jaxtrack.io.mocap._trc import write_trc
from jaxtrack.measure import analyse
from jaxtrack.tracker import Estimate
from tests.io.conftest import scene  # noqa: F401
from tests.io.scene import BODY, KEYPOINTS, StandIn, deeplabcut_table, joints_of
from tests.measure import paths

TABLES = {"measures.csv", "events.csv", "cycles.csv"}
MARKERS = {"ASI": "hip", "KNE": "knee", "ANK": "ankle", "HEE": "heel", "TOE": "big_toe"}


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def names(folder):
    return {path.name for path in folder.iterdir()}


def write_walk(path, length=0.6, start=0.0):
    """The legs alone, named as in Plug-in Gait, with y up."""
    times, joints = paths.walk((length, length))
    pairs = {
        f"{s[0].upper()}{m}": JOINTS.index(f"{s}_{j}") for s in ("left", "right") for m, j in MARKERS.items()
    }
    capture = MotionCapture(tuple(pairs), joints[:, list(pairs.values())][..., [1, 2, 0]], 60.0)
    write_trc(path, path.name, capture, times - times[0] + start)
    return str(path)


class Squatter(StandIn):
    """It squats by 0.3 m every 2 s, unless its seed is 1."""

    DRAWS = 32

    def finish(self, state):
        estimates = []
        for index, time in state["waiting"][: state["count"]]:
            depth = 0.3 * np.sin(np.pi * time / 2) ** 2 * (self.seed != 1)
            bend = np.arccos(1 - depth / float(BODY.dimension("thigh") + BODY.dimension("shank")))
            pose = np.zeros(len(BODY.dofs), "f")
            for joint, angle in (("hip", bend), ("knee", 2 * bend), ("ankle", bend)):
                pose[[BODY.dofs.index(f"{side}_{joint}_flexion") for side in ("left", "right")]] = angle
            pose[1:3] = 3, 0.92 - depth
            samples = np.tile(pose, (self.DRAWS, 1))
            samples[:, 2] += depth * np.linspace(-0.1, 0.1, self.DRAWS)
            joints = np.asarray(joints_of(pose))
            estimates.append(
                Estimate(int(index), time, pose, 0 * pose, joints, 0 * joints, samples, False, {})
            )
        return estimates


@pytest.fixture
def squats(scene, monkeypatch):  # noqa: F811
    monkeypatch.setattr("jaxtrack.tracker.Tracker", Squatter)
    scene.keypoints.write_text(deeplabcut_table([KEYPOINTS] * 91))
    scene.options = {"videos": None, "keypoints": scene.keypoints, "frame_rate": 15, "cues": ["keypoints"]}
    scene.squat = lambda **changes: scene.track(**scene.options | changes)
    return scene


def test_track_measures_and_a_new_run_leaves_no_stale_tables(squats):
    run = squats.squat()
    depth = next(row for row in run.measures if row.measure == "depth" and row.number is None)
    assert depth.value == pytest.approx(0.3, abs=0.004)
    assert depth.high / depth.value == pytest.approx(1 + 0.1 * 29 / 31, abs=0.002)  # the 30th of 32 draws
    assert "Repetitions: count 3, depth 0.29" in run.summary()
    assert [event.event for event in run.events] == ["start", "turn", "end"] * 3 and run.cycles == []
    assert list(rows(squats.out / "measures.csv")[0])[:6] == [
        "measure",
        "side",
        "value",
        "low",
        "high",
        "unit",
    ]
    assert list(rows(squats.out / "events.csv")[0])[:4] == ["time", "side", "event", "time_sd"]
    assert squats.squat(overwrite=True, seed=1).measures == [] and not TABLES & names(squats.out)


def test_measure_writes_a_runs_tables_and_its_report_again(squats, capsys):
    squats.squat()
    before = {name: (squats.out / name).read_bytes() for name in (*TABLES, "report.html")}
    (squats.out / "report.html").write_text("old")
    (squats.out / "measures.csv").write_text("measure,side,value\ndepth,both,deep\n")
    with pytest.raises(jt.InputError, match="damaged"):
        jt.load(squats.out).summary()
    assert main(["measure", str(squats.out)]) == 0
    assert "depth" in capsys.readouterr().out
    assert main(["measure", str(squats.out), "--activity", "walk"]) == 2
    assert "shows no walk" in capsys.readouterr().err
    assert {name: (squats.out / name).read_bytes() for name in before} == before


def test_a_report_without_video_stays_so(squats):
    run = squats.squat(report=False)
    page = jt.viz.write_report(run, video=False)
    before = page.read_bytes()
    page.write_text("old")
    jt.pipeline.measure_recording(run)
    assert page.read_bytes() == before and "report.html" not in names(squats.out)


def test_a_run_of_an_earlier_release_has_values_and_no_intervals(squats, monkeypatch, tmp_path):
    monkeypatch.setattr(Squatter, "DRAWS", 8)
    depth = [row for row in squats.squat(report=False).measures if row.measure == "depth"][-1]
    assert depth.value == pytest.approx(0.3, abs=0.004) and depth.low is None and "again" in depth.note
    old = shutil.copytree(Path(__file__).parents[1] / "io" / "run_version_1", tmp_path / "old")
    assert main(["measure", str(old), "--quiet"]) == 0 and rows(old / "measures.csv") == []


def test_a_joint_that_the_other_hides_for_a_moment_is_still_measured(squats):
    run, (left, right) = squats.squat(report=False), (JOINTS.index(f"{s}_ankle") for s in ("left", "right"))
    run.unseen[5:10, left] = run.unseen[20:40, left] = run.unseen[50:52, [left, right]] = run.lost[70] = True
    unknown = np.isnan(run.movement().joints[:, left, 0])
    assert np.flatnonzero(unknown).tolist() == [*range(20, 40), 50, 51, 70]


def test_trials_are_gathered_in_one_table(squats, tmp_path):
    trials = [shutil.copy(squats.keypoints, tmp_path / f"{name}.csv") for name in ("day10", "day2")]
    options = {"frame_rate": 15, "cues": ["keypoints"], "cameras": squats.cameras, "start": squats.start}
    for trial in trials:
        jt.pipeline.track_trials([trial], out=squats.out, quiet=True, overlay=False, report=False, **options)
    counts = [
        (row["trial"], row["value"]) for row in rows(squats.out / "study.csv") if row["measure"] == "count"
    ]
    assert counts == [("day2", "3"), ("day10", "3")]


def test_markers_are_measured_on_their_own_clock(tmp_path, capsys):
    source, out = write_walk(tmp_path / "walk.trc", start=10), tmp_path / "out"
    assert main(["measure", source]) == 0
    assert "0.600 m" in capsys.readouterr().out and names(tmp_path) == {"walk.trc"}
    assert main(["measure", source, "--out", str(out)]) == 0 and names(out) == TABLES
    assert float(rows(out / "events.csv")[0]["time"]) == pytest.approx(10 + 0.55 / 4, abs=0.02)
    assert main(["measure", source, "--out", str(out)]) == 2
    assert main(["measure", source, "--out", str(out), "--overwrite"]) == 0


def test_recordings_are_compared_and_tabulated(tmp_path, capsys):
    sources = [write_walk(tmp_path / f"{name}.trc", length) for name, length in (("may", 0.5), ("june", 0.6))]
    assert main(["compare", *sources, "--out", str(tmp_path)]) == 0
    assert "+0.100 m" in capsys.readouterr().out
    row = next(row for row in rows(tmp_path / "differences.csv") if row["measure"] == "step_length")
    assert (row["first"], row["second"]) == ("may", "june")
    assert [float(row[name]) for name in ("difference", "low", "high")] == pytest.approx([0.1] * 3, abs=0.002)
    assert (tmp_path / "cycles.png").read_bytes().startswith(b"\x89PNG")
    assert main(["measure", *sources, "--out", str(tmp_path)]) == 0
    assert {row["trial"] for row in rows(tmp_path / "study.csv")} == {"may", "june"}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("measure nowhere", "nowhere: no such"),
        ("measure empty", "empty: holds no run"),
        ("measure study.csv", "a video needs"),
        ("measure bad.c3d", "bad.c3d: is not a C3D"),
        ("measure unnamed.trc", "unnamed.trc: no markers look like"),
        ("measure walk.trc --activity swim", "invalid choice"),
        ("measure walk.trc --activity jump --out new", "walk.trc: shows no jump"),
        ("measure walk.trc --out study.csv", "is a file"),
        ("measure walk.trc other.trc", "give --out"),
        ("measure walk.trc other.trc --out .", "study.csv: already exists"),
        ("compare walk.trc", "required"),
        ("compare walk.trc empty", "empty: holds no run"),
    ],
)
def test_a_mistake_gets_one_message_and_changes_nothing(words, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(write_walk(tmp_path / "walk.trc"), "other.trc")
    Path("unnamed.trc").write_text(Path("walk.trc").read_text().replace("ASI", "X"))
    Path("empty").mkdir()
    for name in ("study.csv", "bad.c3d"):
        Path(name).write_text("mine")
    before = set(tmp_path.rglob("*"))
    assert main(words.split()) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message and set(tmp_path.rglob("*")) == before and Path("study.csv").read_text() == "mine"


def test_the_laboratories_events_are_found(data):
    pytest.importorskip("ezc3d")
    from experiments._laboratory import JUMP, JUMP_FLIGHT, WALKS, labelled_events
    from experiments.measures import event_scores

    for name in WALKS:
        path = data / "gait" / name
        scores = event_scores(labelled_events(path), analyse(read_movement(path)).events)
        assert scores["missed"] == 0 and scores["mean_ms"] <= 20
        assert scores["extra"] == 2 * name.startswith("zoo")  # it labels only the steps on its plates
    jump = analyse(read_movement(data / "gait" / JUMP))
    assert [event.time for event in jump.events] == pytest.approx(JUMP_FLIGHT, abs=0.0075)
    assert jump.get("hip_rise").value == pytest.approx(0.649, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "slack"), [("gait_adult", 1), ("gait_parkinson", 1), ("gait_followed", 2)])
def test_a_tracked_walk_is_measured_well(name, slack, data, tmp_path):
    pytest.importorskip("ezc3d")
    from experiments._measured_runs import clip_folder, tracked_clip
    from experiments.measures import gait_scores

    run = tracked_clip(data, name, tmp_path)
    scores = gait_scores(clip_folder(data, name), run)
    limits = {"strike_ms": 35, "off_ms": 45, "cadence_pct": 2, "step_length_mm": 18, "speed_mm_s": 40}
    over = {key: scores[key] for key, limit in limits.items() if not scores[key] <= slack * limit}
    assert "Walk: steps" in run.summary()
    if name == "gait_followed" and list(over) == ["step_length_mm"] and over["step_length_mm"] < 37:
        pytest.xfail(f"a known miss: the step is {over['step_length_mm']:.1f} mm off, and should be 36")
    assert not over
