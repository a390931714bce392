"""When the detector runs, and what is kept of it. The tracker is the stand-in."""

import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.cli import main
from tests.io.scene import KEYPOINTS, StandIn


@pytest.fixture
def calls(monkeypatch):
    """The built-in detector replaced by one that always finds the scene's person, and its calls."""
    made = []

    def find_people(images, times, detector=None, *, everyone=False, closer=False, recall=None):
        made.append(count := len(list(images)))
        return [jt.detect.Person(np.arange(count), np.stack([KEYPOINTS] * count))]

    monkeypatch.setattr(jt.detect, "available", lambda: True)
    monkeypatch.setattr(jt.detect, "BlazePose", lambda quiet: None)
    monkeypatch.setattr(jt.detect, "find_people", find_people)
    return made


def test_it_runs_by_default_and_a_second_run_reuses_what_it_found(scene, calls):
    words = ["track", str(scene.video), "--out", str(scene.out), "--quiet", "--no-overlay", "--no-report"]
    words += ["--solver", "filter"]
    assert main(words) == 0 and main([*words, "--overwrite", "--seed", "1"]) == 0 and len(calls) == 1
    np.testing.assert_allclose(StandIn.last.seen[3].keypoints[0], KEYPOINTS)
    for kept in (scene.out / "detections").iterdir():
        kept.write_bytes(b"damaged")
    assert main([*words, "--overwrite"]) == 0 and len(calls) == 2
    assert main([*words, "--overwrite", "--frames", "2:9"]) == 0 and calls[2:] == [7]


@pytest.mark.parametrize("options", [{"detect": False}, {"preset": "poon2002"}], ids=str)
def test_it_stays_out_when_it_is_not_wanted(scene, calls, options):
    scene.track(**options)
    assert not calls and StandIn.last.seen[0].keypoints is None


def test_a_start_that_it_does_not_see_is_tracked_without_it(scene):
    run = scene.track(detect=lambda image: None)
    assert any("sees nobody at the start" in note for note in run.notes)
    assert StandIn.last.seen[0].keypoints is None


def test_weights_that_cannot_be_had_leave_it_out_unless_it_was_asked_for(scene, monkeypatch):
    def offline(*_, **__):
        raise jt.InputError("no weights")

    monkeypatch.setattr(jt.detect, "available", lambda: True)
    monkeypatch.setattr(jt.detect.BlazePose, "__init__", offline)
    assert any("cannot run" in note and "no weights" in note for note in scene.track().notes)
    with pytest.raises(jt.InputError, match="no weights"):
        scene.track(detect=True, overwrite=True)


@pytest.mark.parametrize("option", [[], ["--person", "0"], ["--person", "all"], ["again"]], ids=str)
def test_a_run_that_fails_for_want_of_the_weights_says_so(scene, monkeypatch, capsys, option):
    def offline(_, *, quiet):
        assert quiet
        raise jt.InputError("no network")

    def nobody(*_, **__):
        raise jt.InputError("nobody was found. Install the detector")

    monkeypatch.setattr(jt.detect, "available", lambda: True)
    monkeypatch.setattr(jt.detect.BlazePose, "__init__", offline)
    monkeypatch.setattr("jaxtrack.tracker.Tracker", nobody)
    more = [str(scene.video)] if option == ["again"] else option
    assert main(["track", str(scene.video), *more, "--out", str(scene.out), "--quiet"]) == 2
    out, error = capsys.readouterr()
    assert not out and "video.mp4" in error and "no network" in error and "Install" not in error


def test_misuse_is_named(scene, monkeypatch):
    monkeypatch.setattr(jt.detect, "available", lambda: False)
    for options, cause in [
        ({"detect": True}, r'pip install "\.\[detect\]"'),
        ({"detect": "yes"}, "True, False or a function"),
        ({"detect": lambda image: None, "keypoints": scene.keypoints}, "either --keypoints or --detect"),
        ({"person": "all"}, "no --start"),
        ({"person": "all", "start": None}, "needs --keypoints or the detector"),
    ]:
        with pytest.raises(jt.InputError, match=cause):
            scene.track(**options)


def test_everyone_in_a_keypoint_file_gets_a_run(scene):
    path = scene.keypoints.with_name("two.csv")
    header, names, kinds, *rows = (line.split(",") for line in scene.keypoints.read_text().splitlines())
    shifted = [[f"{float(v) - 25 * (i % 3 == 0)}" for i, v in enumerate(row[1:])] for row in rows]
    count = len(names) - 1
    lines = [
        header + header[1:],
        ["individuals", *"a" * count, *"b" * count],
        names + names[1:],
        kinds + kinds[1:],
    ]
    path.write_text("\n".join(",".join(line) for line in [*lines, *map(list.__add__, rows, shifted)]))
    runs = scene.track(keypoints=path, start=None, person="all", overlay=True)
    assert [run.folder for run in runs] == [scene.out / "person_0", scene.out / "person_1"]
    assert len(jt.io.open_video(scene.out / "overlay.mp4")) == len(runs[0])
