"""Each format is read back by a library that did not write it."""

import c3d
import numpy as np
import pandas as pd
import pybvh
import pytest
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
