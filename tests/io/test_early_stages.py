"""The stages before tracking go on from where they were stopped, to the same result."""

import errno
import signal

import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import jaxtrack as jt
from jaxtrack.vision import CameraMotionEstimator
from tests.io.scene import KEYPOINTS, StandIn, number_of, write_video
from tests.io.test_nothing_lost import contents, usual_interrupt  # noqa: F401


class Detector:
    """Finds the scene's person a little further on in each frame, until it is interrupted."""

    def __init__(self, stop_at=None):
        self.stop_at, self.seen = stop_at, []

    def __call__(self, image):
        if (number := number_of(image)) == self.stop_at:
            raise KeyboardInterrupt
        self.seen.append(number)
        return None if number == 5 else KEYPOINTS + np.array([number / 3, 0, 0])


@pytest.mark.parametrize(
    ("damage", "resume", "again_from"),
    [
        (lambda kept: kept, True, 12),
        (lambda kept: kept[:-9] + bytes(99), True, 11),
        (lambda kept: kept, False, 0),
    ],
    ids=["whole", "after a power cut", "perhaps another function"],
)
def test_detecting_goes_on(scene, tmp_path, damage, resume, again_from):
    with pytest.raises(KeyboardInterrupt):
        scene.track(detect=Detector(stop_at=12))
    (kept,) = (scene.out / "detections").iterdir()
    kept.write_bytes(damage(kept.read_bytes()))
    scene.track(detect=(detector := Detector()), resume=resume)
    assert detector.seen == list(range(again_from, 20)) and not kept.exists()
    unbroken = scene.track(detect=Detector(), out=tmp_path / "unbroken")
    checksums = [jt.io.runs.read_description(f)["request"]["checksums"] for f in (scene.out, unbroken.folder)]
    assert checksums[0] == checksums[1] and contents(scene.out) == contents(unbroken.folder)


def test_a_full_disk_keeps_the_detections(scene, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with (
        monkeypatch.context() as patch,
        pytest.raises(jt.InputError, match=r"No space.*detections.*--resume"),
    ):
        patch.setattr("jaxtrack.pipeline._detection.keep", full)
        scene.track(detect=Detector())
    assert scene.track(detect=(detector := Detector()), resume=True).complete and not detector.seen


def test_following_the_camera_goes_on(scene, tmp_path, monkeypatch):
    wall = gaussian_filter(np.random.default_rng(0).normal(128, 200, (120, 240)), 2).clip(0, 255)
    frames = [np.dstack([wall[:, 3 * n :][:, :160]] * 3).astype(np.uint8) for n in range(20)]
    write_video(scene.video, frames)
    unbroken, add, calls = scene.track(out=tmp_path / "unbroken"), CameraMotionEstimator.add, []
    assert not np.allclose(unbroken.camera_rotation[-1], np.eye(3), atol=0.1)

    def interrupted(estimator, image, boxes):
        calls.append(estimator)
        if len(calls) == 12:
            signal.raise_signal(signal.SIGINT)
        return add(estimator, image, boxes)

    monkeypatch.setattr("jaxtrack.pipeline._footage._is_still", lambda *_: False)
    monkeypatch.setattr(CameraMotionEstimator, "add", interrupted)
    with pytest.raises(KeyboardInterrupt):
        scene.track()
    resumed = scene.track(resume=True)
    np.testing.assert_array_equal(resumed.camera_rotation, unbroken.camera_rotation)
    scene.track(overwrite=True, seed=1)
    assert len(calls) == 20


@pytest.mark.slow
def test_the_fit_of_the_clip_is_kept_until_the_run_is_complete(scene, monkeypatch):
    def counting(**arguments):
        calls.append(arguments["height"])
        return jt.tracker.fit_clip(**arguments)

    def stopped(**options):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(StandIn, "init", lambda _: signal.raise_signal(signal.SIGINT))
            scene.track(**given, **options)
        return StandIn.last.objects["fit"]

    calls, given = [], {"keypoints": scene.keypoints, "start": None, "cameras": None, "resume": True}
    given["solver"] = "filter"
    monkeypatch.setattr("jaxtrack.pipeline._whole_clip.fit_clip", counting)
    stopped(height=1.5)
    made = stopped(height=1.7)
    assert scene.track(**given, height=1.7).complete and calls == [1.5, 1.7]
    jax.tree.map(np.testing.assert_array_equal, vars(StandIn.last.objects["fit"]), vars(made))
    assert not (scene.out / "detections" / "fit.npz").exists()
