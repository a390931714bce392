import json

import numpy as np
import pytest

from jaxtrack import InputError
from jaxtrack.body import JOINTS
from jaxtrack.io import read_keypoints
from tests.io.scene import KEYPOINTS, deeplabcut_table

KNEE, HEEL = JOINTS.index("left_knee"), JOINTS.index("right_heel")


def coco_file(path, frames):
    records = [
        {"image_id": f"{frame}.jpg", "keypoints": person[:17].ravel().tolist()}
        for frame, people in enumerate(frames)
        for person in people
    ]
    path.write_text(json.dumps(records))
    return path


def test_deeplabcut_with_gaps(tmp_path):
    points = np.array([KEYPOINTS] * 2)
    points[1, KNEE] = np.nan
    (tmp_path / "a.csv").write_text(deeplabcut_table(points, first=5).replace("nan", ""))
    keypoints = read_keypoints(tmp_path / "a.csv")
    assert keypoints.frames.tolist() == [5, 6]
    np.testing.assert_allclose(keypoints.points, np.nan_to_num(points), atol=0.006)
    assert not keypoints.at(4).any()


def test_deeplabcut_labels_of_several_individuals(tmp_path):
    (tmp_path / "a.csv").write_text(
        "scorer,,,s,s,s,s,s,s,s,s\nindividuals,,,ann,ann,ann,ann,ann,ann,bob,bob\n"
        "bodyparts,,,LKnee,LKnee,Hip R,Hip R,l_wrist,l_wrist,LKnee,LKnee\ncoords,,,x,y,x,y,x,y,x,y\n"
        "labeled-data,clip2,img007.png,11,12,13,14,15,16,1,2\n"
    )
    assert read_keypoints(tmp_path / "a.csv").at(7)[KNEE].tolist() == [11, 12, 1]
    assert read_keypoints(tmp_path / "a.csv", person="bob").at(7)[KNEE].tolist() == [1, 2, 1]
    assert read_keypoints(tmp_path / "a.csv", person=1).at(7)[KNEE].tolist() == [11, 12, 1]
    with pytest.raises(InputError, match="ann, bob"):
        read_keypoints(tmp_path / "a.csv", person="eve")


@pytest.mark.parametrize(("count", "knee", "heel"), [(25, 13, 24), (18, 12, 0)])
def test_openpose_folder(tmp_path, count, knee, heel):
    person = {"pose_keypoints_2d": [value for index in range(count) for value in (index, 50, 0.5)]}
    for frame, people in enumerate([[person], [], [person]]):
        (tmp_path / f"clip3_{frame:012}_keypoints.json").write_text(json.dumps({"people": people}))
    keypoints = read_keypoints(tmp_path)
    assert keypoints.frames.tolist() == [0, 2]
    assert keypoints.at(2)[[KNEE, HEEL], 0].tolist() == [knee, heel]


@pytest.mark.parametrize("person", [0, 1])
def test_one_person_is_followed_through_a_crossing_and_a_gap(tmp_path, person):
    rng = np.random.default_rng(0)
    paths = [[KEYPOINTS + np.array([x, 0, 0]) for x in xs] for xs in (range(0, 200, 5), range(200, 0, -5))]
    paths[1] = [points + np.array([0, 4, 0]) for points in paths[1]]
    hidden = range(26, 32)
    frames = [[paths[p][t] for p in rng.permutation(2) if p != person or t not in hidden] for t in range(40)]
    keypoints = read_keypoints(coco_file(tmp_path / "a.json", frames), person=person)
    assert keypoints.frames.tolist() == [t for t in range(40) if t not in hidden]
    np.testing.assert_allclose(
        keypoints.points[:, KNEE], np.array(paths[person])[keypoints.frames, KNEE], 1e-5
    )


def test_the_largest_person_is_the_default(tmp_path):
    path = coco_file(tmp_path / "a.json", [[KEYPOINTS * [0.5, 0.5, 1], KEYPOINTS]])
    np.testing.assert_allclose(read_keypoints(path).at(0)[KNEE], KEYPOINTS[KNEE], 1e-5)
    with pytest.raises(InputError, match="no person 2"):
        read_keypoints(path, person=2)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", deeplabcut_table([KEYPOINTS] * 2)[:-30], "line 5: has .* cells"),
        ("a.csv", deeplabcut_table([KEYPOINTS] * 2).replace("\n1,", "\n0,"), "frame 0 appears twice"),
        ("a.csv", deeplabcut_table([KEYPOINTS * [1, 1, 100]]), "likelihood"),
        ("a.csv", deeplabcut_table([KEYPOINTS], first=10**9), "limit"),
        ("a.json", '{"people": [{"pose_keypoints_2d": [1, 2, 3]}]}', "1 keypoints"),
        ("a.json", '{"people": []}', "no keypoints"),
        ("a.json", "[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[-12:],
)
def test_refusals(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        read_keypoints(tmp_path / name)


def test_sample_files_of_people_load_and_of_animals_do_not(data):
    people = [*(data / "formats/openpose").iterdir(), *(data / "formats/coco_results").iterdir()]
    assert len(people) == 5
    for path in people:
        assert (read_keypoints(path).points[..., 2] > 0).any(axis=0).sum() >= 12
    assert len(read_keypoints(data / "formats/coco_results/alphapose_motionbert.json").frames) == 809
    for path in (data / "formats/dlc").iterdir():
        with pytest.raises(InputError, match="do not describe a person"):
            read_keypoints(path)


def test_a_column_of_the_users_own_is_passed_over(tmp_path):
    (tmp_path / "a.csv").write_text(deeplabcut_table([KEYPOINTS]).replace("\n", ",checked\n"))
    np.testing.assert_allclose(read_keypoints(tmp_path / "a.csv").points[0], KEYPOINTS, atol=0.006)


def resized(factor, shift=(0, 0)):
    centre = KEYPOINTS[:, :2].mean(0)
    return np.column_stack([centre + factor * (KEYPOINTS[:, :2] - centre) + shift, KEYPOINTS[:, 2]])


@pytest.mark.parametrize("person", [None, 0])
@pytest.mark.parametrize(
    ("other", "missed"),
    [
        (resized(1 / 3, (60, -20)), [*range(20, 23)]),
        (resized(1 / 3), [0, 1, 30, 32, 34, 98, 99]),
        (resized(0.5, (60, -20)), [*range(10, 70)]),
        (resized(2, (60, 0)), [40, 41]),
        (resized(1, (200, 0)), [20, 21, 22, 60]),
    ],
    ids=["small", "right behind", "for long", "in front", "as large"],
)
def test_whoever_stands_in_for_a_missed_subject_is_left_out(tmp_path, other, missed, person):
    path = coco_file(tmp_path / "a.json", [[other if t in missed else KEYPOINTS] for t in range(100)])
    assert read_keypoints(path, person=person).frames.tolist() == [t for t in range(100) if t not in missed]


@pytest.mark.parametrize(
    "sightings",
    [
        {t: resized(0.97**t) for t in range(50)},
        {t: resized(1, (300 * (t > 24), 0)) for t in range(50)},
        {t: resized(1, (120 * t, 0)) for t in range(10)},
        {0: KEYPOINTS, 1: KEYPOINTS, 90: resized(0.4), 91: resized(0.4)},
        {t: KEYPOINTS * ((np.arange(21) > 10) == t % 2)[:, None] for t in range(10)},
        {t: resized({20: 0.7, 21: 0.5, 30: 0.5}.get(t, 1)) for t in range(50)},
    ],
    ids=["recedes", "a cut", "time lapse", "comes back further off", "half at a time", "slips"],
)
def test_one_person_stays_one_however_they_move(tmp_path, sightings):
    frames = [[sightings[t]] if t in sightings else [] for t in range(100)]
    assert read_keypoints(coco_file(tmp_path / "a.json", frames)).frames.tolist() == list(sightings)


def test_a_run_says_which_frames_showed_someone_else(scene):
    scene.keypoints.write_text(deeplabcut_table([KEYPOINTS] * 9 + [resized(0.3)] * 3 + [KEYPOINTS] * 8))
    notes = scene.track(keypoints=scene.keypoints).notes
    assert any("someone of another size or place in 3 frames, between 9 and 11" in note for note in notes)
