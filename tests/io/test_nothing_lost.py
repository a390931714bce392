import errno
import json
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.pipeline._output import locked
from jaxtrack.pipeline._overlay import Overlay
from jaxtrack.viz.overlay import Painter
from tests.io.scene import START, StandIn, run_command, start_table

RESULTS = ("joints.csv", "joints_2d.csv", "angles.csv", "frames.csv", "estimates.bin", "overlay.mp4")


@pytest.fixture(autouse=True)
def usual_interrupt():
    """A test run started in the background ignores Ctrl-C."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


def contents(folder):
    return {name: (folder / name).read_bytes() for name in RESULTS if (folder / name).exists()}


def assert_readable(folder, at_least):
    run = jt.load(folder)
    assert not run.complete and at_least <= len(run) < 20
    assert run.frames.tolist() == list(range(len(run)))
    assert (folder / "joints.csv").read_text().count("\n") == 1 + 21 * len(run)


def test_the_seed_decides_the_result(scene, tmp_path):
    a, b, c = (contents(scene.track(out=tmp_path / str(i), seed=s).folder) for i, s in enumerate([1, 1, 2]))
    assert a == b != c


def test_an_earlier_run_is_replaced_only_on_request(scene):
    jt.io.export(scene.track(overlay=True), "trc")
    (scene.out / "mine.txt").write_text("keep")
    before = contents(scene.out)
    for options, cause in [
        ({}, "already holds a run"),
        ({"overwrite": True, "frames": "90:"}, "has 20 frames"),
        ({"overwrite": True, "start": scene.out / "joints.csv"}, "is an input"),
        ({"resume": True, "seed": 1}, "differs in its seed"),
    ]:
        with pytest.raises(jt.InputError, match=cause):
            scene.track(**options)
    assert scene.track(resume=True).complete
    assert contents(scene.out) == before
    assert len(scene.track(overwrite=True, frames=":5")) == 5
    left = {path.name for path in scene.out.iterdir()}
    assert "mine.txt" in left and not {"overlay.mp4", "joints.trc"} & left


def test_two_runs_do_not_share_a_folder(scene):
    with locked(scene.out), pytest.raises(jt.InputError, match="another run"):
        scene.track(overwrite=True)


def test_a_refused_run_leaves_the_lock_in_place_and_its_holder_leaves_nothing(tmp_path):
    with locked(tmp_path / "a" / "b"):
        for _ in range(2):
            with pytest.raises(jt.InputError, match="another run"), locked(tmp_path / "a" / "b"):
                pass
    assert not list(tmp_path.iterdir())


def test_a_file_system_without_locks_is_still_written_to(scene, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_locks)
    assert scene.track().complete and not list(scene.out.glob(".*"))


@pytest.mark.parametrize(
    ("name", "status", "kept"), [("SIGINT", 130, 13), ("SIGTERM", 130, 13), ("SIGKILL", -9, 9)]
)
def test_resuming_after_a_signal(scene, tmp_path, name, status, kept):
    process = run_command([*scene.words, "--out", scene.out], stop_at=f"12:{name}")
    assert process.returncode == status and "Traceback" not in process.stderr
    assert_readable(scene.out, kept)
    if name != "SIGKILL":
        assert "--resume" in process.stderr
        assert len(jt.io.open_video(scene.out / "overlay.mp4")) > 0
    assert scene.track(resume=True, overlay=True).complete
    assert StandIn.last.seen[0].index == (12 if name == "SIGKILL" else 13)
    unbroken = scene.track(out=tmp_path / "unbroken", overlay=True).folder
    assert contents(scene.out) == contents(unbroken)
    assert {path.name for path in scene.out.iterdir()} == {path.name for path in unbroken.iterdir()}


def test_resuming_from_before_the_first_final_estimate(scene, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setenv("STOP_AT", "1:SIGINT")
        scene.track()
    assert_readable(scene.out, 2)
    assert contents(scene.track(resume=True).folder) == contents(
        scene.track(out=tmp_path / "unbroken").folder
    )


def test_an_interrupt_leaves_an_overlay_though_drawing_was_still_compiling(scene, monkeypatch):
    begin, close = Painter.begin, Overlay.close
    begun, closing = threading.Event(), threading.Event()

    def slow_begin(*arguments):
        begun.set()
        closing.wait()
        time.sleep(0.1)
        return begin(*arguments)

    def close_at_once(overlay, within):
        begun.wait()
        closing.set()
        close(overlay, 0)

    monkeypatch.setattr(Painter, "begin", slow_begin)
    monkeypatch.setattr(Overlay, "close", close_at_once)
    monkeypatch.setenv("STOP_AT", "12:SIGINT")
    with pytest.raises(KeyboardInterrupt):
        scene.track(overlay=True)
    assert len(jt.io.open_video(scene.out / "overlay.mp4")) == 1


def test_resuming_refuses_changed_inputs(scene, monkeypatch):
    monkeypatch.setenv("STOP_AT", "12:SIGINT")
    with pytest.raises(KeyboardInterrupt):
        scene.track()
    scene.start.write_text(start_table(START + 0.01))
    with pytest.raises(jt.InputError, match="differs in its start"):
        scene.track(resume=True)
    assert_readable(scene.out, 13)


def test_resuming_after_a_full_disk(scene, tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(
        resource.RLIMIT_FSIZE, (20_000, limits[1])
    )  # a write that passes it is cut off, then fails
    try:
        with pytest.raises(jt.InputError, match=r"cannot be written.*--resume"):
            scene.track()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_readable(scene.out, 6)
    scene.track(resume=True)
    assert contents(scene.out) == contents(scene.track(out=tmp_path / "unbroken").folder)


def test_a_failure_to_write_the_overlay_is_reported(scene, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("jaxtrack.pipeline._overlay.mosaic", fail)
    with pytest.raises(jt.InputError, match="No space left"):
        scene.track(overlay=True)
    assert not jt.load(scene.out).complete and not (scene.out / "overlay.mp4").exists()


@pytest.mark.parametrize(
    "damage", [lambda b, n: b[:n], lambda b, n: b[:n] + bytes(len(b) - n)], ids=["cut", "zeros"]
)
def test_a_video_that_breaks_midway(scene, tmp_path, damage):
    whole = scene.video.read_bytes()
    scene.video.write_bytes(damage(whole, 2 * len(whole) // 3))
    with pytest.raises(
        jt.InputError, match=r"video\.mp4: cannot be decoded at frame \d+ .* frames before it"
    ):
        scene.track(overlay=True)
    assert_readable(scene.out, 6)
    scene.video.write_bytes(whole)
    scene.track(resume=True)
    assert contents(scene.out) == contents(scene.track(out=tmp_path / "unbroken").folder)


def test_a_run_of_format_version_1_still_loads():
    run = jt.load(Path(__file__).parent / "run_version_1")
    assert (run.complete, run.frames.tolist(), run.lost.tolist()) == (True, [6, 7], [False, True])
    assert run.diagnostics["acceptance"].tolist() == [0.8, 0.8]
    np.testing.assert_allclose(run.body.joints(run.poses[1]), run.joints[1], atol=1e-5)
    np.testing.assert_allclose(run.cameras[0].position, [0, 0, 1], atol=1e-5)
    assert not run.unseen.any() and run.lost_joints.all(1).tolist() == [False, True]
    np.testing.assert_allclose(run.joints_2d[:, 0], run.camera_at(7).project(run.joints), atol=1e-3)
    assert "A typical joint is uncertain by" in run.summary()


def test_an_unfinished_run_of_another_version_is_tracked_again_on_resuming(scene):
    whole, description = scene.track(), scene.out / "run.json"
    text = (
        description.read_text().replace('"complete"', '"stopped"').replace(f'"{jt.__version__}"', '"0.1.0"')
    )
    description.write_text(text)
    (scene.out / "checkpoint.npz").write_bytes(b"of another tracker")
    again = scene.track(resume=True)
    assert again.complete and (again.poses == whole.poses).all()
    assert any("Another version" in note for note in again.notes)


def test_resuming_another_versions_run_forgives_only_what_its_preset_has_changed(scene):
    scene.track(preset="fast")
    path = scene.out / "run.json"
    description = json.loads(path.read_text()) | {"jaxtrack_version": "0.1.0"}
    cues = ["coarse-foreground", "brightness", "template", "keypoints", "floor", "limits", "posture"]
    description["request"]["settings"] |= {"cues": cues, "effort": 0.5, "rate": 20.0}
    path.write_text(json.dumps(description))
    assert scene.track(preset="fast", resume=True).complete
    with pytest.raises(jt.InputError, match="differs in its cues"):
        scene.track(preset="fast", cues=("keypoints",), resume=True)
    description["request"]["settings"]["effort"] = 1.0
    path.write_text(json.dumps(description))
    with pytest.raises(jt.InputError, match="differs in its effort"):  # as another preset's has changed
        scene.track(preset="fast", effort=6.0, resume=True)


def test_a_run_from_before_there_were_solvers_resumes_under_its_changed_preset(scene):
    scene.track(preset="poon2002")
    path = scene.out / "run.json"
    description = json.loads(path.read_text()) | {"jaxtrack_version": "0.2.0"}
    settings = description["request"]["settings"]
    settings |= {"cues": ["wide-contours", "limits"], "motion": "calm-second-order", "effort": 6.0}
    settings |= {"smooth": False, "hypotheses": 1, "refine": False, "model_error": False}
    del settings["solver"]
    path.write_text(json.dumps(description))
    assert scene.track(preset="poon2002", resume=True).complete
    with pytest.raises(jt.InputError, match="differs in its solver"):
        scene.track(preset="poon2002", solver="hmc", resume=True)


def test_a_newer_or_damaged_run_is_refused(scene):
    scene.track()
    estimates, description = scene.out / "estimates.bin", scene.out / "run.json"
    estimates.write_bytes(estimates.read_bytes()[:-9])
    with pytest.raises(jt.InputError, match="holds 19 frames, not 20"):
        jt.load(scene.out)
    description.write_text(description.read_text().replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(jt.InputError, match="format version 2"):
        jt.load(scene.out)


@pytest.mark.slow
def test_the_real_tracker_resumes_to_the_same_bytes(tmp_path, monkeypatch):
    clip = jt.io.demo_clip(tmp_path / "clip", frames=8)
    options = {"start": clip.start, "cameras": clip.cameras, "quiet": True, "lag": 0.07}
    unbroken = jt.track(clip.video, out=tmp_path / "unbroken", **options)
    step = jt.tracker.Tracker.step

    def interrupted_step(tracker, state, frame):
        if frame.index == 4:
            signal.raise_signal(signal.SIGINT)
        return step(tracker, state, frame)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(jt.tracker.Tracker, "step", interrupted_step)
        jt.track(clip.video, out=tmp_path / "out", **options)
    assert len(jt.load(tmp_path / "out")) == 5
    resumed = jt.track(clip.video, out=tmp_path / "out", resume=True, **options)
    assert contents(resumed.folder) == contents(unbroken.folder)
