"""Long gaps in a video's time stamps, or in a keypoint file's frame numbers."""

import tracemalloc

import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.detect._region import Region
from tests.io.scene import KEYPOINTS, StandIn, picture, write_video


def paused(scene, seconds):
    stamps = [40 * n + 1000 * seconds * (n >= 12) for n in range(20)]
    write_video(scene.video, [picture(0)] * 20, stamps=stamps)


def test_a_pause_starts_a_new_stretch_at_the_same_rate(scene):
    paused(scene, 20)
    run = scene.track()
    assert run.frame_rate == StandIn.last.frame_rate == 25 and run.times[12] == pytest.approx(20.48)
    assert [frame.index for frame in StandIn.last.seen if frame.cut] == [12]
    assert any("pauses for 20.04 s before frame 12" in note for note in run.notes)
    for to in ("trc", "c3d"):
        markers = jt.io.read_motion(jt.io.export(run, to)).positions
        np.testing.assert_allclose(markers[np.r_[:12, 512:520]], run.joints, atol=1e-4)
        assert np.isnan(markers[12:512]).all()


def test_a_pause_too_long_to_fill_is_refused_by_the_formats_with_a_steady_rate(scene):
    paused(scene, 36_000)
    run = scene.track()
    with pytest.raises(jt.InputError, match=r"pauses.*opensim or gltf"):
        jt.io.export(run, "bvh")
    assert jt.io.export(run, "gltf").stat().st_size < 1e6


def test_a_time_lapse_has_no_pauses(scene):
    paused(scene, 0)
    assert scene.track(frame_rate=0.2).frame_rate == 0.2 and not any(f.cut for f in StandIn.last.seen)


def test_the_detector_keeps_its_rate_and_its_person_across_a_pause():
    times, image = np.arange(80) / 60 + 600 * (np.arange(80) >= 40), picture(0)
    shifts = iter([*range(0, 40, 2)] * 2)
    (person,) = jt.detect.find_people([image] * 80, times, lambda _: KEYPOINTS + np.eye(3)[0] * next(shifts))
    assert person.frames.tolist() == list(range(0, 80, 2))


@pytest.mark.parametrize(("u", "v"), [(-1, -1), (1, 1), (1, -1)])
def test_a_look_far_outside_the_image_shows_its_corner_and_takes_no_memory(u, v):
    image = picture(0)
    tracemalloc.start()
    crop = Region(8000.0 * np.array([u, v]), 300.0, 0.4).crop(image, 256, "edge")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6 and (crop == image[-(v > 0), -(u > 0)]).all()
