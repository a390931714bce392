"""Each format is read back by a library that did not write it."""

import json
import struct

import c3d
import numpy as np
import pandas as pd
import pybvh
import pytest
from scipy.spatial.transform import Rotation
from trc import TRCData

import jaxtrack as jt
from jaxtrack.body import JOINTS
from tests.io.scene import picture, write_video


def y_up(points):
    return points[..., [0, 2, 1]] * [1, 1, -1]


def test_trc(scene):
    run, file = scene.track(), TRCData()
    file.load(str(jt.io.export(scene.out, "trc")))
    assert (file["Units"], file["DataRate"], file["NumFrames"], tuple(file["Markers"])) == (
        "m",
        25,
        20,
        JOINTS,
    )
    np.testing.assert_allclose(np.stack([file[name] for name in JOINTS], 1), y_up(run.joints), atol=1e-6)
    np.testing.assert_allclose(file["Time"], run.times, atol=1e-6)


def test_bvh(scene):
    run = scene.track()
    file = pybvh.read_bvh_file(jt.io.export(run, "bvh"))
    names = [node.name for node in file.nodes]
    positions = file.node_positions()[:, [names.index(name) for name in JOINTS]]
    np.testing.assert_allclose(positions / 100, y_up(run.joints), atol=1e-4)
    assert file.frame_time == pytest.approx(1 / 25)


@pytest.mark.filterwarnings("ignore:No analog data")
def test_c3d(scene):
    run = scene.track()
    with jt.io.export(run, "c3d").open("rb") as stream:
        file = c3d.Reader(stream)
        assert (file.point_rate, tuple(label.strip() for label in file.point_labels)) == (25, JOINTS)
        assert file.get("POINT:UNITS").bytes.strip() == b"mm"
        points = np.array([points for _, points, _ in file.read_frames()])
    np.testing.assert_allclose(points[..., :3] / 1000, run.joints, atol=1e-6)
    assert (points[..., 3] >= 0).all()
    path = scene.out / "joints.c3d"
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(jt.InputError, match="cut short"):
        jt.io.read_motion(path)


@pytest.mark.parametrize("to", ["trc", "bvh", "c3d"])
def test_a_variable_rate_is_resampled_and_we_read_what_we_write(scene, to):
    write_video(scene.video, [picture(n) for n in range(5)], stamps=[0, 20, 80, 120, 160])
    run = scene.track()
    motion = jt.io.read_motion(jt.io.export(run, to), scale=0.01 if to == "bvh" else None)
    hip = motion.positions[:, motion.names.index("left_hip")]
    expected = run.joints[:, JOINTS.index("left_hip")].copy()
    expected[1] = (2 * expected[1] + expected[2]) / 3
    assert motion.frame_rate == 25
    np.testing.assert_allclose(hip, expected, atol=1e-3)
    with pytest.raises(jt.InputError, match="already exists"):
        jt.io.export(run, to)


@pytest.mark.parametrize("table", ["joints", "joints_2d", "angles", "frames"])
def test_data_frames_match_the_files(scene, table):
    frame, stored = scene.track().to_dataframe(table), pd.read_csv(scene.out / f"{table}.csv")
    pd.testing.assert_frame_equal(frame[stored.columns].astype(stored.dtypes), stored, atol=0.006)
    assert set(frame.frame[frame.lost]) == {7, 8}


def read_glb(path):
    content = path.read_bytes()
    assert struct.unpack_from("<4sII", content) == (b"glTF", 2, len(content))
    (length,) = struct.unpack_from("<I", content, 12)
    document, binary = json.loads(content[20 : 20 + length]), content[28 + length :]

    def values(index):
        accessor = document["accessors"][index]
        width, kind = len(accessor["min"]), {5126: "<f4", 5123: "<u2"}[accessor["componentType"]]
        offset = document["bufferViews"][accessor["bufferView"]]["byteOffset"]
        return np.frombuffer(binary, kind, accessor["count"] * width, offset).reshape(-1, width)

    return document, values


def test_gltf_moves_its_bones_and_its_skin_with_our_joints(scene):
    run = scene.track()
    document, values = read_glb(jt.io.export(run, "gltf"))
    nodes, (animation,), (skin,) = document["nodes"], document["animations"], document["skins"]
    for channel in animation["channels"]:
        keys = values(animation["samplers"][channel["sampler"]]["output"])
        nodes[channel["target"]["node"]][channel["target"]["path"]] = keys[13]
    world = {0: np.eye(4)}
    for index in skin["joints"]:
        local = np.eye(4)
        local[:3] = np.column_stack(
            [Rotation.from_quat(np.array(nodes[index]["rotation"])).as_matrix(), nodes[index]["translation"]]
        )
        world[index] = world[index] @ local
        world |= dict.fromkeys(nodes[index].get("children", ()), world[index])
    places = {nodes[index]["name"]: matrix[:3, 3] for index, matrix in world.items()}
    np.testing.assert_allclose([places[name] for name in JOINTS], y_up(run.joints[13]), atol=1e-5)

    parts = [primitive["attributes"] for primitive in document["meshes"][0]["primitives"]]
    heights = np.concatenate([values(part["POSITION"])[:, 1] for part in parts])
    assert np.ptp(heights) == pytest.approx(1.7, abs=0.05)
    shank = parts[[part.name for part in run.body.skeleton.parts].index("left_shank")]
    bone = values(shank["JOINTS_0"])[0, 0]
    matrix = world[bone] @ values(skin["inverseBindMatrices"])[bone].reshape(4, 4).T
    centre = matrix[:3] @ np.append(values(shank["POSITION"]).mean(0), 1)
    np.testing.assert_allclose(centre, (places["left_knee"] + places["left_ankle"]) / 2, atol=0.01)


@pytest.mark.filterwarnings("ignore:No analog data")
def test_the_exports_agree_on_when_the_first_frame_is(scene):
    run, trc = scene.track(frames="10:"), TRCData()
    trc.load(str(jt.io.export(run, "trc")))
    with jt.io.export(run, "c3d").open("rb") as stream:
        numbers = [number for number, _, _ in c3d.Reader(stream).read_frames()]
    document, values = read_glb(jt.io.export(run, "gltf"))
    folder = jt.io.export(run, "opensim")
    for times in (
        trc["Time"],
        (np.array(numbers) - 1) / 25,
        values(document["animations"][0]["samplers"][0]["input"])[:, 0],
        np.loadtxt(folder / "motion.mot", skiprows=7)[:, 0],
        np.loadtxt(folder / "markers.trc", skiprows=6)[:, 1],
    ):
        np.testing.assert_allclose(times, np.arange(10, 20) / 25, atol=1e-6)
    assert len(jt.io.read_motion(scene.out / "joints.c3d").positions) == 10


def test_markers_under_the_names_that_pose2sim_knows(scene):
    run = scene.track()
    markers = jt.io.read_motion(jt.io.export(run, "trc", markers="pose2sim"))
    place = dict(zip(markers.names, markers.positions.swapaxes(0, 1), strict=True))
    assert {"Nose", "Head", "Neck", "RShoulder", "LHeel", "RSmallToe"} <= place.keys()
    np.testing.assert_allclose(place["LBigToe"], run.joints[:, JOINTS.index("left_big_toe")], atol=1e-5)
    np.testing.assert_allclose(place["Hip"], (place["LHip"] + place["RHip"]) / 2, atol=1e-5)


def test_a_new_run_clears_our_exports_and_nothing_of_the_users(scene):
    folder = jt.io.export(scene.track(), "opensim")
    jt.io.export(scene.out, "gltf")
    (folder / "ik.mot").write_text("the user's own")
    with pytest.raises(jt.InputError, match=r"model\.osim: already exists"):
        jt.io.export(scene.out, "opensim")
    scene.track(overwrite=True, report=False)
    assert [path.name for path in folder.iterdir()] == ["ik.mot"]
    assert not {"motion.glb", "report.html"} & {path.name for path in scene.out.iterdir()}
