"""What `report.html` says and carries; `test_report_browser.py` has what it does."""

import base64
import dataclasses
import json
import re
from pathlib import Path

import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.cli import main
from jaxtrack.io.video import open_video, quick_bytes, write_video
from jaxtrack.viz.overlay import mosaic
from jaxtrack.viz.report import write_report
from jaxtrack.viz.report._angles import angles_of
from jaxtrack.viz.report._blur import head_boxes
from jaxtrack.viz.report._words import far_side, plain
from tests.io.scene import CAMERA, SIZE, picture

FACE = slice(5)


def words(path):
    """What a reader sees where scripts do not run."""
    body = re.sub(r"<(script|style).*?</\1>", "", path.read_text("utf-8"), flags=re.DOTALL)
    return " ".join(re.sub(r"<[^>]*>", " ", body).replace("&#x27;", "'").split())


def carried(path):
    return json.loads(re.search(r'application/json">(.*?)</script>', path.read_text("utf-8"))[1])["video"]


def video_in(path):
    (copy := path.with_suffix(".mp4")).write_bytes(base64.b64decode(carried(path)["bytes"]))
    return open_video(copy)


def measured(run):
    return {f"{a.side} {a.kind}".strip(): int(a.measured.sum()) for a in angles_of(run)}


def only_seen(run, *names):
    return dataclasses.replace(run, unseen=np.tile(~np.isin(run.joint_names, names), (len(run), 1)))


def test_the_command_writes_the_report_of_a_stored_run(scene, monkeypatch, tmp_path):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    written = (scene.track().folder / "report.html").read_bytes()
    assert main(["export", str(scene.out), "--to", "html"]) == 2
    assert main(["export", str(scene.out), "--to", "html", "--out", str(tmp_path / "copy.html")]) == 0
    assert (tmp_path / "copy.html").read_bytes() == written and b"The stand-in assumed" in written


def test_an_angle_whose_joints_were_unseen_has_no_range(scene):
    run = scene.track()
    feet = [name.endswith(("ankle", "heel", "toe")) for name in run.joint_names]
    frames = measured(dataclasses.replace(run, unseen=np.tile(feet, (len(run), 1))))
    assert [frames[f"left {joint}_flexion"] for joint in ("hip", "knee", "ankle")] == [18, 0, 0]
    assert len(frames) == len(run.body.dofs[3:])


def test_an_arm_alone_measures_only_its_elbow(scene):
    frames = measured(only_seen(scene.track(), "left_shoulder", "left_elbow", "left_wrist"))
    assert {name: count for name, count in frames.items() if count} == {"left elbow_flexion": 18}


def test_an_error_that_lasts_does_not_widen_a_range(scene):
    run = scene.track()
    lasting = np.random.default_rng(0).normal(0, 0.05, (64, 1)).astype(np.float32)
    few, whole = (
        angles_of(dataclasses.replace(run, samples=samples))[0].extremes()
        for samples in (run.samples, run.poses[:, None] + lasting)
    )
    margin = 1.645 * np.degrees(0.05)
    assert [part.high - part.value for part in few] == pytest.approx([margin, margin, margin * 2**0.5])
    assert [part.high - part.value for part in whole] == pytest.approx([margin, margin, 0], abs=1e-3)


def test_it_is_written_for_its_reader(scene, tmp_path):
    notes = (
        f"{scene.video} shows several people; the first is followed (--person).",
        "From the person, the camera looks -5° down and is rolled by -2 ± 1°.",
        "No height was given, so it is taken to be 1.7 m.",
    )
    text = words(write_report(dataclasses.replace(scene.track(), notes=notes), overwrite=True))
    assert not re.search(rf"±|\?|\d:\d|\('|--person|{re.escape(tmp_path.name)}", text)
    for phrase in (
        "video.mp4 shows several people; the first is followed.",
        "looks 5° up and is tilted sideways by about 2°",
        "height not given",
        "is guessed to be 1.7 m",
        "Tracking was lost from 0.28 to 0.32 s.",
    ):
        assert phrase in text
    assert "height 1.83 m, as given" in words(scene.track(height=1.83, overwrite=True).folder / "report.html")


@pytest.mark.parametrize("typed", ["/home/a/Jo Smith/a b.mp4", "Jo Smith/a b.mp4", "../Jo Smith/a b.mp4"])
def test_a_folders_name_is_not_passed_on(scene, typed):
    run = dataclasses.replace(scene.track(), inputs={"videos": ["/home/a/Jo Smith/a b.mp4"]})
    assert plain(f"In {typed}, at 2 m/s.", run) == "In a b.mp4, at 2 m/s."
    assert plain(r"See C:\clinic\jo\points.csv.", run) == "See points.csv."


@pytest.mark.parametrize(("heading", "near"), [(0, ["right"]), (np.pi, ["left"]), (-np.pi / 2, [])])
def test_the_far_side_is_not_to_be_read_as_a_limp(scene, heading, near):
    run = scene.track()
    run.poses[:, run.body.dofs.index("heading")] = heading
    assert re.findall(r"on the person's (\w+)", far_side(run)) == near


@pytest.mark.parametrize(
    ("solver", "ess", "warned"),
    [("hmc", 29, True), ("hmc", 30, False), ("hmc", np.nan, False), ("", 5, False)],
)
def test_a_sampler_that_mixed_poorly_is_owned_up_to(scene, solver, ess, warned):
    run = scene.track()
    run = dataclasses.replace(run, settings={"solver": solver}, diagnostics={"ess": np.full(len(run), ess)})
    assert ("mixed poorly" in run.summary()) == warned
    assert ("intervals are rough" in words(write_report(run, overwrite=True))) == warned


def test_a_run_of_the_first_release_has_a_report(tmp_path):
    text = words(jt.viz.write_report(Path(__file__).parent / "run_version_1", str(tmp_path / "old.html")))
    assert "Knee flexion" in text and "30 a second is assumed." in text


def test_the_size_does_not_grow_with_the_drawn_paths(scene):
    run = scene.track()
    few = write_report(run, overwrite=True).stat().st_size
    many = dataclasses.replace(run, samples=run.samples.repeat(64, 1))
    assert write_report(many, overwrite=True).stat().st_size == pytest.approx(few, abs=100)


def test_a_quick_video_is_small_whatever_it_shows(tmp_path):
    frames = [(i / 5, picture(i % 50, (1283, 721))) for i in range(10)]
    write_video(tmp_path / "a.mp4", frames, 5, quick=True)
    video = open_video(tmp_path / "a.mp4")
    assert (len(video), video.size) == (10, (962, 540))
    assert (tmp_path / "a.mp4").stat().st_size < quick_bytes(2, 5)
    assert quick_bytes(100, 60) * 4 / 3 < 13e6


def test_an_earlier_releases_large_overlay_is_made_smaller(scene):
    run = scene.track(overlay=True)
    assert base64.b64decode(carried(run.folder / "report.html")["bytes"]) == run.overlay.read_bytes()
    write_video(run.overlay, [(i / 25, picture(i, (320, 240))) for i in range(20)], 25, quality=1)
    video = video_in(write_report(run, overwrite=True))
    assert (run.folder / "report.mp4").stat().st_size < quick_bytes(0.8, 25) < run.overlay.stat().st_size / 2
    np.testing.assert_allclose(video.times, run.times)


def chequered(run, size=SIZE, frames=None):
    """Give the run an overlay that is sharp everywhere, and lose no frame."""
    board = 255 * ((np.indices(size[::-1]) // 2).sum(0) % 2).astype(np.uint8)[..., None].repeat(3, -1)
    views = mosaic([board] * len(run.cameras))
    write_video(run.folder / "overlay.mp4", [(i / 25, views) for i in range(frames or len(run))], 25)
    return dataclasses.replace(run, lost=np.zeros(len(run), bool), lost_joints=None)


def sharpness(image, u, v):
    return image[int(v) - 2 : int(v) + 3, int(u) - 2 : int(u) + 3].std()


@pytest.mark.parametrize("enlarged", [1, 2])
def test_the_face_is_blurred_in_every_view_and_the_legs_are_not(scene, enlarged):
    other = dataclasses.replace(CAMERA, centre=np.array([40, 70]), name="cam_02")
    run = dataclasses.replace(scene.track(), cameras=(CAMERA, other))
    run = chequered(run, (enlarged * SIZE[0], enlarged * SIZE[1]))
    path = write_report(run, blur_face=True)
    assert "Other people's faces are not blurred" in words(path)
    for image, views in zip(video_in(path), run.joints_2d, strict=True):
        for joints in enlarged * np.add(views, [[[0, 0]], [[SIZE[0], 0]]]):
            assert max(sharpness(image, *point) for point in joints[FACE]) < 15
            assert sharpness(image, *joints[run.joint_names.index("left_knee")]) > 80


@pytest.mark.parametrize("doubt", ["lost", "unseen", "lost_joints", "joints", "poses_sd"])
def test_where_the_head_is_in_doubt_the_whole_frame_is_blurred(scene, doubt):
    run = chequered(scene.track())
    values = getattr(run, doubt).copy()
    where = {"lost": 2, "poses_sd": 2}.get(doubt, (2, FACE))
    values[where] = {"joints": np.nan, "poses_sd": 0}.get(doubt, True)
    video = video_in(write_report(dataclasses.replace(run, **{doubt: values}), blur_face=True))
    assert [image.std() < 15 for image in video] == [True] * 9 + [False] * 11  # until 0.25 s after


@pytest.mark.parametrize("changes", [{"size": (120, 160)}, {"frames": 21}])
def test_an_overlay_that_is_not_the_runs_own_is_blurred_whole(scene, changes):
    video = video_in(write_report(chequered(scene.track(), **changes), blur_face=True))
    assert max(image.std() for image in video) < 15


def test_the_blur_covers_the_way_that_the_head_has_come(scene):
    run = chequered(scene.track())
    run.joints[10:, :, 0] += 1
    (left, _), (right, _) = head_boxes(run)[10, 0]
    assert left < run.joints_2d[9, 0, FACE, 0].min() and right > run.joints_2d[10, 0, FACE, 0].max()


def test_reports_for_sharing_have_their_own_names_and_never_lead_to_the_overlay(scene, monkeypatch, capsys):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(scene.out.parent / "cache"))
    monkeypatch.setattr("jaxtrack.viz.report._video._LARGEST_EMBEDDED", 0)
    run, command = scene.track(overlay=True), ["export", str(scene.out), "--to"]
    assert carried(scene.out / "report.html") == {"link": "./overlay.mp4"}
    assert main([*command, "html", "--no-video"]) == main([*command, "html", "--blur-face"]) == 0
    assert "Other people's faces are not blurred" in capsys.readouterr().out
    assert carried(scene.out / "report_no_video.html") == {}
    assert list(carried(scene.out / "report_blurred.html")) == ["bytes"]
    blurred, whole = video_in(scene.out / "report_blurred.html")[7], open_video(run.overlay)[7]
    assert sharpness(blurred[..., 1], 60, 60) < 5 < sharpness(whole[..., 1], 60, 60)
    assert main([*command, "trc", "--blur-face"]) == 2
    with pytest.raises(jt.InputError, match="writes this report again"):
        write_report(run, scene.out / "report.html", overwrite=True, blur_face=True)
