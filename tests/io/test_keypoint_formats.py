"""Each tool's file, laid out as that tool writes it, gives the same points."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest

from jaxtrack import InputError
from jaxtrack.body import JOINTS
from jaxtrack.io import read_keypoints, read_start
from jaxtrack.io.keypoints import follow_everyone, read_detections
from tests.io.scene import deeplabcut_table
from tests.io.test_keypoints import coco_file
from tests.io.walker import POINTS, RIG, TIMES, camera_at, column, joints_at, seen_by

SIZE = (1280, 720)
COCO, NAMES = POINTS[:, :17].round(2), list(JOINTS[:17])
SHARES = (POINTS / [*SIZE, 1]).round(6)


def spelt(text):
    return [{"l.": "left_", "r.": "right_"}.get(w[:2], w[:2]) + w[2:] for w in text.split()]


ARMS, LEGS = (
    "r.shoulder r.elbow r.wrist l.shoulder l.elbow l.wrist",
    "r.hip r.knee r.ankle l.hip l.knee l.ankle",
)
FEET, FACE = "l.big_toe - l.heel r.big_toe - r.heel", "r.eye l.eye r.ear l.ear"
ORDERS = {
    "coco17": NAMES,
    "h36m": spelt(f"pelvis {LEGS} - neck nose head l.shoulder l.elbow l.wrist r.shoulder r.elbow r.wrist"),
    "coco18": spelt(f"nose neck {ARMS} {LEGS} {FACE}"),
    "coco17neck": [*NAMES, "neck"],
    "body25": spelt(f"nose neck {ARMS} pelvis {LEGS} {FACE} {FEET}"),
    "body25b": NAMES + spelt(f"neck head {FEET}"),
    "body135": NAMES + spelt(f"neck head {FEET}") + ["nose"] * 110,
    "halpe26": NAMES + spelt("head neck pelvis l.big_toe r.big_toe - - l.heel r.heel"),
    "mpii": spelt(
        "r.ankle r.knee r.hip l.hip l.knee l.ankle pelvis - neck head r.wrist r.elbow r.shoulder l.shoulder "
        "l.elbow l.wrist"
    ),
    "mediapipe": spelt("nose - l.eye - - r.eye - l.ear r.ear - -")
    + NAMES[5:11]
    + ["-"] * 6
    + list(JOINTS[11:]),
}


def in_order(points, layout):
    return np.stack([column(points, name) for name in ORDERS[layout]], -2)


def table(header, rows):
    return "".join(",".join(map(str, row)) + "\n" for row in [header, *rows])


def openpose(folder, frames):
    folder.mkdir()
    for frame, person in enumerate(frames):
        people = [{"pose_keypoints_2d": person.ravel().tolist()}]
        (folder / f"clip_{frame:012}_keypoints.json").write_text(json.dumps({"people": people}))
    return folder


def instance(person):
    return {
        "keypoints": person[:, :2].tolist(),
        "keypoint_scores": person[:, 2].tolist(),
        "bbox": [[1, 2, 3, 4]],
    }


def boxed(person):
    return {
        "name": "person",
        "box": {"x1": 1},
        "keypoints": dict(zip(("x", "y", "visible"), person.T.tolist(), strict=True)),
    }


def landmarks(person):
    return [
        {"x": x, "y": y, "z": -0.2, "visibility": sure}
        for x, y, sure in in_order(person, "mediapipe").tolist()
    ]


def yolo(person, *after):
    return " ".join(map(str, [0, 0.5, 0.5, 0.1, 0.6, *person[:17].ravel(), *after])) + "\n"


TRC = (
    "PathFileType\t4\t(X/Y/Z)\ta.trc\nDataRate\tCameraRate\tNumFrames\tNumMarkers\tUnits\n50\t50\t3\t17\tm\n"
    + "Frame#\tTime\t" + "\t\t\t".join(NAMES) + "\n\t\tX1\tY1\tZ1\n"
    + "".join("\t".join(map(str, [f, "{}", *(p * [1, 1, 0]).ravel()])) + "\n" for f, p in enumerate(COCO))
)  # fmt: skip
FILES = {
    "mmpose.json": json.dumps([{"frame_id": f, "instances": [instance(p)]} for f, p in enumerate(COCO)]),
    "mmpose_demo.json": json.dumps(
        {
            "meta_info": {"keypoint_id2name": dict(enumerate(NAMES[::-1]))},
            "instance_info": [
                {"frame_id": f + 1, "instances": [instance(p[::-1])]} for f, p in enumerate(COCO)
            ],
        }
    ),
    "annotations.json": json.dumps(
        {
            "images": [{"id": 9 - f, "file_name": f"frame_{f:06}.png"} for f in range(3)],
            "annotations": [{"image_id": 9 - f, "keypoints": p.ravel().tolist()} for f, p in enumerate(COCO)],
        }
    ),
    "ultralytics.json": json.dumps([[boxed(p)] for p in COCO]),
    "mediapipe.json": json.dumps([landmarks(p) for p in SHARES]),
    "mediapipe_tasks.json": json.dumps(
        [{"frame": f, "pose_landmarks": [landmarks(p)]} for f, p in enumerate(SHARES)]
    ),
    "named.json": json.dumps({f: dict(zip(NAMES, p.tolist(), strict=True)) for f, p in enumerate(COCO)}),
    "lines.jsonl": "\n".join(
        json.dumps({"frame": f, "predictions": [{"keypoints": p.ravel().tolist()}]})
        for f, p in enumerate(COCO)
    ),
    "normalised.csv": deeplabcut_table(POINTS[:0])
    + "".join(f"{f}," + ",".join(map(str, p.ravel())) + "\n" for f, p in enumerate(SHARES)),
    "wide.csv": table(
        ["frame", *(f"{n.upper()}_{a}" for n in JOINTS for a in ("x", "y", "z", "visibility"))],
        [[f, *np.insert(p, 2, -0.2, 1).ravel()] for f, p in enumerate(SHARES)],
    ),
    "numbered.csv": table(
        [f"{a}{i}" for i in range(1, 34) for a in "xyv"], in_order(SHARES, "mediapipe").reshape(3, -1)
    ),
    "long.csv": table(
        ["frame", "landmark", "x", "y", "visibility"],
        [[f, i, *point] for f, p in enumerate(in_order(SHARES, "mediapipe")) for i, point in enumerate(p)],
    ),
    "sleap.csv": table(
        ["track", "frame_idx", "instance.score", *(f"{n}.{a}" for n in NAMES for a in ("x", "y", "score"))],
        [["track_0", f, 0.9, *p.ravel()] for f, p in enumerate(COCO)],
    ),
    "sports2d.trc": TRC.format(0, 0.02, 0.04),
}


def assert_read(path, expected=POINTS, **options):
    found = read_keypoints(path, image_size=SIZE, **options)
    assert found.frames.tolist() == list(range(len(expected)))
    np.testing.assert_allclose(found.points[:, 5:17, :2], expected[:, 5:17, :2], atol=0.01)
    return found


@pytest.mark.parametrize("name", FILES)
def test_a_file_of_each_tool(tmp_path, name):
    (tmp_path / name).write_text(FILES[name])
    assert assert_read(tmp_path / name).points[0, 11, 2] == pytest.approx(1 if "trc" in name else 0.9)
    assert read_start(tmp_path / name)[0] == 0


@pytest.mark.parametrize(
    ("pattern", "first", "write"),
    [
        ("clip_{}.txt", 1, yolo),
        ("clip_{}.txt", 1, lambda p: yolo(p, 0.87, 3)),
        ("{:04}.txt", 0, lambda p: yolo(p[:, :2])),
        ("clip_{}.json", 0, lambda p: json.dumps([boxed(p[:17])])),
        ("{}.json", 0, lambda p: json.dumps(landmarks(p))),
    ],
)
def test_a_file_for_each_frame(tmp_path, pattern, first, write):
    for frame, person in enumerate(SHARES):
        (tmp_path / pattern.format(first + frame)).write_text(write(person))
    assert_read(tmp_path)


def test_sports2d_keeps_its_rate_and_its_place_in_the_video(tmp_path):
    (tmp_path / "a.trc").write_text(TRC.format(1.0, 1.02, 1.04))
    found = read_detections(tmp_path / "a.trc")
    assert (list(found.frames), found.frame_rate) == ([50, 51, 52], 50)


@pytest.mark.parametrize("form", ["table", "fixed"])
@pytest.mark.parametrize("individuals", [[], [["ann", "bob"]]], ids=["one", "two"])
def test_deeplabcut_hdf5_as_pandas_writes_it(tmp_path, form, individuals):
    columns = pd.MultiIndex.from_product(
        [["DLC_resnet50"], *individuals, NAMES[::-1], ["x", "y", "likelihood"]]
    )
    people = [COCO[:, ::-1] * [0.5, 0.5, 1]] * len(individuals) + [COCO[:, ::-1]]
    frame = pd.DataFrame(np.hstack(people).reshape(3, -1), columns=columns)
    frame.to_hdf(tmp_path / "a.h5", key="df_with_missing", format=form)
    assert_read(tmp_path / "a.h5", person="bob" if individuals else None)


def test_sleap_hdf5(tmp_path):
    with h5py.File(tmp_path / "a.analysis.h5", "w") as file:
        file["tracks"], file["point_scores"] = COCO[..., :2].T[None], COCO[..., 2].T[None]
        file["node_names"], file["track_names"] = np.array(NAMES, "S"), [b"ann"]
    assert_read(tmp_path / "a.analysis.h5", person="ann")


BODIES = {
    "standing": lambda: POINTS,
    "side on": lambda: seen_by(camera_at(30), joints_at(TIMES[::20]), 2),
    "lying": lambda: seen_by(RIG[0], joints_at(TIMES[::20], root_z=0.2, pelvis_pitch=1.57), 2),
    "cut off at the hips": lambda: POINTS * (np.arange(21) < 13)[:, None],
}


@pytest.mark.parametrize("layout", ORDERS)
@pytest.mark.parametrize("body", BODIES)
def test_a_layout_is_told_by_the_body_that_it_makes(tmp_path, layout, body):
    points = BODIES[body]()
    folder = openpose(tmp_path / "json", in_order(points, layout))
    if (layout, body) == ("h36m", "cut off at the hips"):  # its arms are in the places of COCO's legs
        assert "would also make a body as h36m" in read_detections(folder).notes[0]
        assert_read(folder, points, layout=layout)
    else:
        assert_read(folder, points)


def test_points_that_make_no_body_need_a_layout(tmp_path):
    order = np.random.default_rng(0).permutation(17)
    folder = openpose(tmp_path / "json", COCO[:, order])
    with pytest.raises(InputError, match=r"json: its 17 points make no body.*--layout"):
        read_keypoints(folder)
    assert_read(folder, layout=",".join(NAMES[i] for i in order))
    assert_read(folder, names={str(place): NAMES[i] for place, i in enumerate(order)})
    assert "hardly make a body" in read_detections(folder, "COCO_17").notes[0]
    for layout, cause in [("body25b", "has 25"), ("octopus", "choose coco17"), ("a,b", "names 2")]:
        with pytest.raises(InputError, match=cause):
            read_keypoints(folder, layout=layout)


def named_table(path, names, points):
    path.write_text(
        table([f"{name}_{axis}" for name in names for axis in "xy"], points[..., :2].reshape(len(points), -1))
    )
    return path


def test_numbered_sides_and_no_sides(tmp_path):
    numbered = [name.split("_")[1] + "21"[name.startswith("right")] for name in NAMES[5:]]
    assert_read(named_table(tmp_path / "a.csv", numbered, COCO[:, 5:]))
    parts = ["shoulder", "hip", "knee", "ankle", "heel", "big_toe"]
    for heading, side in [(0.0, "right"), (np.pi, "left")]:
        joints = [JOINTS.index(f"{side}_{part}") for part in parts]
        points = seen_by(RIG[0], joints_at(TIMES[:3], heading=heading))[:, joints]
        path = named_table(tmp_path / "a.csv", parts, points)
        np.testing.assert_allclose(read_keypoints(path).points[:, joints, :2], points[..., :2], atol=0.01)
    mapped = read_keypoints(path, names={part: f"right_{part}" for part in parts})
    assert mapped.points[0, JOINTS.index("right_knee"), 0] == pytest.approx(points[0, 2, 0])
    with pytest.raises(InputError, match="knee=kne: the joints are"):
        read_keypoints(path, names={"knee": "kne"})


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.json", '{"skeleton": [1, 2]}', "DeepLabCut.*MediaPipe.*Sports2D"),
        ("a.csv", "a,b\n1,2\n", "DeepLabCut.*MediaPipe.*Sports2D"),
        ("a.pkl", "x", "not opened"),
        ("a.h5", "x", "not a readable HDF5"),
        ("a.json", json.dumps([landmarks(p - p.mean(0) * [1, 1, 0]) for p in SHARES]), "world landmarks"),
        ("a.trc", TRC.format(0, 0.02, 0.04).replace("\t0.0\t", "\t0.3\t"), "not pixels"),
    ],
    ids=range(6),
)
def test_refusals(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        read_keypoints(tmp_path / name)


WALK = seen_by(RIG[0], joints_at(TIMES[:12]))
OTHER = WALK * [0.9, 0.9, 1] + [450, 0, 0]


@pytest.mark.parametrize("person", [None, 0, "ann"])
def test_people_who_change_columns_are_followed_by_position(tmp_path, person):
    both = np.stack([WALK, OTHER], 1)
    both[3:] = both[3:, ::-1].copy()
    columns = pd.MultiIndex.from_product(
        [["m"], ["ann", "bob"], JOINTS, ["x", "y", "likelihood"]],
        names=["scorer", "individuals", "bodyparts", "coords"],
    )
    pd.DataFrame(both.reshape(12, -1), columns=columns).to_csv(tmp_path / "a.csv")
    assert_read(tmp_path / "a.csv", WALK, person=person)


def test_the_subject_is_chosen_over_the_whole_clip(tmp_path):
    passing = WALK[5] * [1.3, 1.3, 1] + [-500, -100, 0]
    frames = [[0.25 * p + [0, 0, 0.6]] + [p] * (f > 0) + [passing] * (f == 5) for f, p in enumerate(WALK)]
    path = coco_file(tmp_path / "a.json", frames)
    subject, *others = follow_everyone(read_detections(path))
    assert subject.frames.tolist() == read_keypoints(path).frames.tolist() == list(range(1, 12))
    np.testing.assert_allclose(subject.points[:, :17], WALK[1:, :17], 1e-6)
    assert sorted(len(other.frames) for other in others) == [1, 12]


@pytest.mark.parametrize("header", ["joint,x,y", "Name,X,Y", "keypoint,u,v"])
def test_a_start_in_pixels_needs_only_the_shoulders(tmp_path, header):
    (tmp_path / "a.csv").write_text(f"{header}\nLShoulder,700,250\nRShoulder,600,252\n")
    assert read_start(tmp_path / "a.csv")[1].keypoints[0, 5:7].tolist() == [[700, 250, 1], [600, 252, 1]]
