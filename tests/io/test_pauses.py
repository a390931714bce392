"""Long gaps in a video's time stamps, or in a keypoint file's frame numbers."""

import json
import tracemalloc

import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.body import JOINTS
from jaxtrack.detect._region import Region
from tests.io.scene import KEYPOINTS, StandIn, deeplabcut_table, picture, write_video
from tests.io.walker import gathered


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


def numbered(path, frames):
    """A file of the kind that the name says, with the scene's person in these frames."""
    if path.suffix == ".json":
        path.write_text(
            json.dumps([{"image_id": f, "keypoints": KEYPOINTS.ravel().tolist()} for f in frames])
        )
        return path
    lines = deeplabcut_table([KEYPOINTS] * len(frames)).splitlines()
    head = (
        lines[:3] if path.stem == "dlc" else ["frame," + ",".join(f"{j}_{a}" for j in JOINTS for a in "xyc")]
    )
    rows = (f"{frame},{line.partition(',')[2]}" for frame, line in zip(frames, lines[3:], strict=True))
    path.write_text("\n".join([*head, *rows]))
    return path


@pytest.mark.parametrize(
    ("name", "frames", "named"),
    [
        ("dlc.csv", [*range(20), 9_999_999], "line 24: frame 9999999 .*--frames 0:20"),
        ("dlc.csv", [*range(20), 10**9], "1000000000 on line 24"),
        ("wide.csv", [*range(9), 5009, *range(10, 20)], "line 11: frame 5009 "),
        ("wide.csv", [0, *range(70_000, 70_020)], "line 2: frame 0 .*--frames 70000:70020"),
        ("coco.json", range(0, 500_000, 20_000), "nearly all gap"),
    ],
    ids=range(5),
)
def test_a_stray_frame_number_is_refused_by_its_line(tmp_path, name, frames, named):
    with pytest.raises(jt.InputError, match=f"{name}.*{named}"):
        gathered(keypoints=numbered(tmp_path / name, frames))


def test_gaps_are_kept_where_they_are_meant_or_cost_nothing(scene, tmp_path):
    stray = numbered(tmp_path / "dlc.csv", [*range(20), 99_999])
    assert gathered(keypoints=stray, frames=":20").frames == gathered(scene.video, stray).frames == range(20)
    two_walks = numbered(tmp_path / "wide.csv", [*range(20), *range(5000, 5020)])
    assert gathered(keypoints=two_walks).frames == range(5020)


def test_the_fit_of_the_clip_takes_a_pause_for_a_cut(scene, monkeypatch):
    def fit_clip(*, cuts, **_):
        given.append(np.flatnonzero(cuts).tolist())
        raise jt.InputError("no person")

    given = []
    paused(scene, 600)
    monkeypatch.setattr("jaxtrack.pipeline._whole_clip.fit_clip", fit_clip)
    scene.track(keypoints=scene.keypoints, start=None, frames="2:")
    assert given == [[10]]
