"""The table of detections, and several people's numbers and exports. The tracker is the stand-in."""

import itertools
import shutil

import c3d
import numpy as np
import pandas as pd
import pytest
from trc import TRCData

import jaxtrack as jt
from jaxtrack.body import JOINTS
from jaxtrack.cli import main
from tests.io.scene import KEYPOINTS, StandIn
from tests.io.test_export import read_glb, y_up
from tests.io.test_keypoints import coco_file
from tests.io.walker import gathered

FILTERED = {"start": None, "solver": "filter", "smooth": False, "report": False}


@pytest.fixture
def people(monkeypatch):
    """What the detector finds: the main subject on the right, who is gone for a while, and one more."""
    rng, frames = np.random.default_rng(0), [np.r_[:4, 17:20], np.arange(20)]
    found = [
        jt.detect.Person(
            own,
            (KEYPOINTS + np.array([shift, 0, 0]) + rng.normal(0, 0.02, (len(own), 21, 3))).astype("f"),
            rng.normal(0, 0.2, (len(own), 21)).astype("f"),
        )
        for own, shift in zip(frames, (30, -30), strict=True)
    ]
    answers = iter([found])  # It may be asked only once.
    monkeypatch.setattr(jt.detect, "available", lambda: True)
    monkeypatch.setattr(jt.detect, "BlazePose", lambda quiet: None)
    monkeypatch.setattr(jt.detect, "find_people", lambda *_, **__: next(answers))
    return found


def given_to_the_tracker():
    return np.array([[*frame.keypoints.ravel(), frame.absent] for frame in StandIn.last.seen])


@pytest.mark.parametrize("person", [None, 0])
def test_the_table_gives_the_same_run_even_from_a_spreadsheet(scene, people, tmp_path, person):
    scene.track(**FILTERED, person=person)
    first, saved = given_to_the_tracker(), tmp_path / "saved.csv"
    assert first[:, -1].sum() == (0 if person == 0 else 13)
    rows = pd.read_csv(scene.out / "detections.csv").sort_values(["person", "joint"])
    rows.to_csv(saved, sep=";", decimal=",", index=False, encoding="utf-8-sig", lineterminator="\r\n")
    for path in (scene.out / "detections.csv", saved):
        scene.track(**FILTERED, keypoints=path, out=tmp_path / path.stem)
        np.testing.assert_array_equal(given_to_the_tracker(), first)
        for number, own in enumerate(people[::-1]):
            (found,) = gathered(scene.video, path, person=number).keypoints
            np.testing.assert_array_equal(found.points, own.points)
            np.testing.assert_array_equal(found.depths, own.depths)


def test_each_video_has_a_table_that_pairs_with_it_by_name(scene, tmp_path):
    videos = [shutil.copy(scene.video, tmp_path / f"{name}.mp4") for name in ("side", "front")]
    camera, calls = scene.cameras.read_text(), itertools.count()
    scene.cameras.write_text(camera + camera.replace("cam_01", "cam_02"))
    scene.track(videos=videos, detect=lambda _: KEYPOINTS - [next(calls) // 20, 0, 0], report=False)
    first, tables = given_to_the_tracker(), sorted(scene.out.glob("detections*.csv"))
    assert [path.name for path in tables] == ["detections_front.csv", "detections_side.csv"]
    assert first[0, 0] - first[0, 3 * len(JOINTS)] == pytest.approx(1)
    scene.track(videos=videos, keypoints=tables, overwrite=True, report=False)
    np.testing.assert_array_equal(given_to_the_tracker(), first)


def test_a_table_that_the_user_changed_or_gave_is_never_destroyed(scene, people):
    path, again = scene.out / "detections.csv", FILTERED | {"overwrite": True}
    scene.track(**FILTERED)
    written = path.read_text()
    scene.track(**again, keypoints=scene.keypoints)
    assert not path.exists()
    scene.track(**again)
    path.write_text(edited := written + "10,,,left_knee,50,60,,\n")
    scene.track(**again, keypoints=path)
    assert StandIn.last.seen[10].keypoints[0, JOINTS.index("left_knee")].tolist() == [50, 60, 1]
    scene.track(**again, keypoints=scene.keypoints)
    assert path.read_text() == edited
    assert any("kept as kept_1_detections.csv" in note for note in scene.track(**again).notes)
    assert path.read_text() == written and (scene.out / "kept_1_detections.csv").read_text() == edited
    scene.track(**again, keypoints=path)
    assert path.read_text() == written
    for row, cause in [
        ("9,,,left_kneee,5,6,,", "not a joint"),
        ("9,,subjct,nose,5,6,,", "must be subject"),
        ("0,,subject,nose,5,6,,", "appears twice"),
    ]:
        path.write_text(written + row)
        with pytest.raises(jt.InputError, match=f"line {written.count(chr(10)) + 1}: .*{cause}"):
            scene.track(**again, keypoints=path)


def test_a_number_means_the_same_person_alone_and_among_all(scene, people, tmp_path):
    # In the file, the larger is on the right, and a third comes in later on the left.
    shown = [KEYPOINTS - [-40, 0, 0], KEYPOINTS * [0.8, 0.8, 1], KEYPOINTS * [0.7, 0.7, 1] - [35, 0, 0]]
    path = coco_file(tmp_path / "a.json", [shown[: 2 + (frame > 5)] for frame in range(20)])
    for keypoints, noses in (
        (None, [person.points[0, 0, 0] for person in people[::-1]]),
        (path, [shown[index][0, 0] for index in (1, 0, 2)]),
    ):
        options = FILTERED | {"keypoints": keypoints, "overwrite": True}
        runs = scene.track(**options, person="all")
        assert [run.folder.name for run in runs] == [f"person_{number}" for number in range(len(noses))]
        together = [jt.io.runs.read_followed(run.folder).keypoints[0].points[0, 0, 0] for run in runs]
        for number, nose in enumerate(noses):
            scene.track(**options, person=number)
            assert StandIn.last.first_frame.keypoints[0, 0, 0] == together[number] == pytest.approx(nose)


def test_corrections_name_their_person_and_detection_is_not_repeated(scene, people, tmp_path):
    scene.track(**FILTERED, person="all")
    path, options = tmp_path / "mine.csv", FILTERED | {"person": "all", "overwrite": True}
    for whom, cause in (("", "must say whose"), ("2", "no person 2")):
        path.write_text(f"action,part,first,last,person\nswap,legs,1,2,{whom}")
        with pytest.raises(jt.InputError, match=f"line 2.*{cause}"):
            scene.track(**options, corrections=path)
    path.write_text("action,part,first,last,person\nswap,legs,1,2,1")
    runs = scene.track(**options, corrections=path)
    assert [any("Corrected" in note for note in run.notes) for run in runs] == [False, True]


@pytest.mark.filterwarnings("ignore:No analog data")
def test_everyone_is_exported_into_one_scene(scene, people, capsys):
    runs = scene.track(**FILTERED, person="all")
    runs[1] = scene.track(**FILTERED, keypoints=scene.keypoints, out=runs[1].folder, overwrite=True, seed=1)
    assert main(["export", str(scene.out), "--to", "gltf"]) == 0
    document, values = read_glb(scene.out / "motion.glb")
    nodes, (animation,) = document["nodes"], document["animations"]
    roots = [nodes[index] for index in document["scenes"][0]["nodes"]]
    assert [node["name"] for node in roots] == ["person_0", "body_0", "person_1", "body_1"]
    moves = {(c["target"]["node"], c["target"]["path"]): c["sampler"] for c in animation["channels"]}
    for run, armature, mesh in zip(runs, roots[::2], roots[1::2], strict=True):
        bones = document["skins"][mesh["skin"]]["joints"]
        assert armature["children"] == bones[:1]
        assert sorted(child for bone in bones for child in nodes[bone].get("children", ())) == bones[1:]
        path = values(animation["samplers"][moves[bones[0], "translation"]]["output"])
        np.testing.assert_allclose(path, y_up(run.poses[:, :3]), atol=1e-6)

    trc = TRCData()
    trc.load(str(jt.io.export(scene.out, "trc")))
    np.testing.assert_allclose(trc["person_1:nose"], y_up(runs[1].joints[:, 0]), atol=1e-6)
    with jt.io.export(scene.out, "c3d").open("rb") as stream:
        assert [label.strip() for label in c3d.Reader(stream).point_labels][::21] == trc["Markers"][::21]
    for to in ("bvh", "opensim", "html"):
        assert main(["export", str(scene.out), "--to", to]) == 2
        assert "a run for each person" in capsys.readouterr().err
