"""Following people through real video with BlazePose."""

import json

import numpy as np
import pytest
from scipy import ndimage

from experiments import detector
from experiments._report import Options
from jaxtrack import InputError
from jaxtrack.body import JOINTS
from jaxtrack.detect import find_people
from jaxtrack.io import open_video, read_keypoints
from jaxtrack.pipeline._detection import Detection
from jaxtrack.pipeline._journal import journal

pytestmark = pytest.mark.slow
ANKLES = [JOINTS.index("left_ankle"), JOINTS.index("right_ankle")]


@pytest.fixture
def clip(data):
    return lambda name: open_video(data / "clips" / name / "video.mp4")


@pytest.fixture
def follow(clip, blazepose):
    def run(name, start, stop, **options):
        video = clip(name)
        return find_people(video.read(start, stop), video.times[start:stop], blazepose, **options)

    return run


@pytest.mark.parametrize(
    ("name", "start", "stop", "stride", "torsos"),
    [
        ("walk", 0, 75, 2, 0.04),
        ("upper_sign", 6, 40, 1, 0.04),
        ("pushup", 0, 40, 1, 0.04),
        ("parkour_kong", 1, 54, 1, 0.07),
    ],
)
def test_every_frame_agrees_with_mediapipe(follow, data, name, start, stop, stride, torsos):
    (person,) = follow(name, start, stop)
    assert person.frames.tolist() == [*range(0, stop - start, stride)]
    keypoints = read_keypoints(data / "clips" / name / "keypoints.csv")
    reference = np.stack([keypoints.at(start + frame) for frame in person.frames])
    torso = np.median(np.linalg.norm(reference[:, 5:7, :2].mean(1) - reference[:, 11:13, :2].mean(1), axis=1))
    errors = np.linalg.norm((person.points - reference)[..., :2], axis=-1)[reference[..., 2] > 0.8]
    assert errors.mean() < torsos * torso


def test_world_points_are_metres_along_the_cameras_axes(follow):
    (person,) = follow("pushup", 0, 5)
    assert person.depths.shape == (5, len(JOINTS))
    in_world, in_image = (p[0, 0, :2] - p[0, ANKLES, :2].mean(0) for p in (person.world, person.points))
    assert 1 < np.linalg.norm(in_world) < 1.8
    assert in_world @ in_image > 0.95 * np.linalg.norm(in_world) * np.linalg.norm(in_image)


def test_the_table_does_not_replace_a_person_who_has_left(follow):
    (person,) = follow("leave_view", 425, 480)
    assert person.frames[0] == 0
    assert 444 <= 425 + person.frames[-1] <= 448
    assert follow("leave_view", 460, 490) == []


@pytest.mark.parametrize("start", [113, 115, 118])
def test_someone_crossing_in_front_lends_no_limbs(follow, start):
    person = follow("crossing", start, 155)[0]
    assert {*range(start, 133), *range(143, 155)} <= {*(start + person.frames)}
    # The subject stays within these columns, and the other's legs sweep over the whole image.
    points = person.points[start + person.frames >= 130]
    assert (np.abs(points[points[..., 2] > 0.5, 0] - 690) < 125).all()
    # Here the other's shin lies over the subject's legs, and the model takes it for one of them.
    covered = np.isin(start + person.frames, range(134, 141))
    assert (person.points[covered][:, ANKLES, 2] < 0.5).all()


@pytest.mark.parametrize(("name", "start", "stop"), [("pushup", 70, 100), ("sprint", 310, 380)])
def test_a_person_is_the_same_after_a_cut_to_another_framing_or_light(follow, name, start, stop):
    (person,) = follow(name, start, stop)
    assert len(person.frames) == stop - start


@pytest.mark.parametrize(("name", "least", "most"), [("pushup", 0.5, 0.7), ("sprint", 0.95, 1.1)])
def test_only_the_slow_are_looked_at_in_every_second_frame(follow, blazepose, monkeypatch, name, least, most):
    calls, network = [], blazepose._joints
    monkeypatch.setattr(blazepose, "_joints", lambda crop: calls.append(1) or network(crop))
    (person,), spent = follow(name, 0, 60), len(calls)
    monkeypatch.setattr("jaxtrack.detect._lookout._SLOW", 0.0)
    (thorough,) = follow(name, 0, 60)
    assert least < spent / (len(calls) - spent) < most
    np.testing.assert_array_equal(person.frames, thorough.frames)
    size = np.linalg.norm(np.ptp(thorough.points[..., :2], axis=1), axis=-1, keepdims=True)
    apart = np.linalg.norm((person.points - thorough.points)[..., :2], axis=-1) / size
    assert apart[thorough.points[..., 2] > 0.8].mean() < 0.01


@pytest.mark.parametrize("hidden", [6, 7])
def test_someone_still_who_is_hidden_for_one_frame_is_not_filled_in(clip, blazepose, hidden):
    image = clip("walk")[0]
    points = blazepose(image)[0, :, :2]
    (left, top), (right, bottom) = points.min(0).astype(int) - 30, points.max(0).astype(int) + 30

    def in_one_buffer():
        buffer = image.copy()
        for index in range(12):
            buffer[:] = image
            if index == hidden:
                buffer[max(top, 0) : bottom, max(left, 0) : right] = (40, 160, 60)
            yield buffer

    (person,) = find_people(in_one_buffer(), np.arange(12) / 30, blazepose)
    assert person.frames.tolist() == [index for index in range(12) if index != hidden]


def test_a_small_bystander_costs_nothing_unless_everyone_is_wanted(follow, blazepose, monkeypatch):
    calls = []
    for model in ("_joints", "_people"):
        network = getattr(blazepose, model)
        monkeypatch.setattr(blazepose, model, lambda crop, network=network: calls.append(1) or network(crop))
    (subject,) = follow("crossing", 100, 130)
    assert len(calls) < 1.5 * 30
    first, second = follow("crossing", 100, 130, everyone=True)
    np.testing.assert_allclose(first.points, subject.points, atol=1e-3)
    assert len(second.frames) == 30


def test_a_photograph_of_a_person_is_kept(clip, blazepose):
    (person,) = find_people([clip("walk")[0]] * 15, np.arange(15) / 10, blazepose)
    assert len(person.frames) == 15


def test_a_small_late_newcomer_is_traced_back_to_their_first_frame(clip, blazepose):
    images = np.full((30, 720, 1280, 3), 120, np.uint8)
    for image, inset in zip(images[7:], clip("circle").read(0, 23), strict=True):
        image[-240:, -427:] = inset[::3, ::3]
    (person,) = find_people(images, np.arange(30) / 24, blazepose)
    assert person.frames.tolist() == [*range(7, 30)]


def test_a_walker_and_her_mirror_image_cross_and_keep_their_identities(clip, blazepose):
    images = np.array([image[420::2, ::2] for image in clip("outdoor").read(70, 160)])
    background = np.median(images[::6], axis=0)

    def doubled(image):
        walker = ndimage.binary_opening(np.abs(image - background).max(-1) > 18)
        walker = ndimage.binary_dilation(ndimage.binary_closing(walker, iterations=4))
        return np.where(walker[:, ::-1, None], image[:, ::-1], image)

    people = find_people(map(doubled, images[20:70]), np.arange(50) / 30, blazepose, everyone=True)
    assert [(person.frames[0], person.frames[-1]) for person in people] == [(0, 49)] * 2
    walks = sorted(np.diff(person.points[[0, -1], JOINTS.index("left_hip"), 0]).item() for person in people)
    assert walks[0] < -150
    assert walks[1] > 150


def test_the_experiment_runs(data, blazepose, tmp_path):
    detector.main(Options(data, quick=True, json=tmp_path / "figures.json", out=tmp_path))
    (row,) = json.loads((tmp_path / "figures.json").read_text()).values()
    assert (row["found"], row["camera"]) == ("10 of 10", "still")
    assert row["% of torso"] < 5


def test_stored_answers_repeat_a_search_without_the_networks(data, blazepose, tmp_path, monkeypatch):
    video = open_video(data / "clips/crossing/video.mp4")
    images, path = list(video.read(130, 140)), tmp_path / "kept" / "journal"
    plain, *_ = find_people(images, video.times[:10], blazepose)
    with pytest.raises(KeyboardInterrupt), journal(path, True) as recall:
        find_people(images, video.times[:10], blazepose, recall=recall)
        raise KeyboardInterrupt
    for network in ("_people", "_joints"):
        monkeypatch.setattr(blazepose, network, None)
    with journal(path, True) as recall:
        again, *_ = find_people(images, video.times[:10], blazepose, recall=recall)
    for name in ("frames", "points", "world"):
        np.testing.assert_array_equal(getattr(again, name), getattr(plain, name))


def test_a_person_of_45_pixels_is_found_by_looking_closer_and_a_ceiling_is_not(clip, blazepose, tmp_path):
    def detected(images):
        video, notes = open_video(images, 30), []
        detection = Detection(
            tmp_path, None, insist=True, everyone=False, closer=True, resume=False, quiet=True
        )
        return detection.in_each([video], [range(len(video))], [], [None], notes)[0], notes

    walk, scale = list(clip("walk").read(20, 60))[::2], 10
    images = np.full((20, 360, 640, 3), 100, np.uint8)
    images[:, 150:278, 400:472] = np.reshape(walk, (20, 128, scale, 72, scale, 3)).mean((2, 4))
    assert not find_people(images, np.arange(20) / 30, blazepose)
    small, notes = detected(images)
    (large,) = find_people(walk, np.arange(20) / 30, blazepose)
    expected = (large.points[..., :2] + 0.5) / scale - 0.5 + (400, 150)
    assert len(small.frames) == 20 and "pixels tall" in notes[0]
    assert np.linalg.norm(small.points[..., :2] - expected, axis=-1).mean() < 1.5
    with pytest.raises(InputError, match=r"nobody was found.*40 pixels tall"):
        detected(np.array(walk)[:, 100:400, 150:330])
