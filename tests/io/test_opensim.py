"""The export, in OpenSim itself."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.body import JOINTS
from jaxtrack.io.mocap._posed import pose2sim_name
from tests.io.scene import BODY, picture, write_video
from tests.io.test_export import y_up
from tests.io.walker import poses_at

opensim = pytest.importorskip("opensim", reason="the opensim package has no wheel for this platform")
opensim.Logger.removeFileSink()
opensim.Logger.setLevelString("error")


def with_poses(run, poses):
    poses = np.asarray(poses, np.float32)
    return dataclasses.replace(run, poses=poses, joints=np.asarray(jax.jit(jax.vmap(BODY.joints))(poses)))


def motion(path):
    table = opensim.TimeSeriesTable(str(path))
    assert table.getTableMetaDataAsString("inDegrees") == "yes"
    columns = {name: table.getDependentColumn(name).to_numpy() for name in table.getColumnLabels()}
    return np.array(table.getIndependentColumn()), columns


def played(folder):
    """The markers on our joints, and the knees' centres, in each row of the motion."""
    model = opensim.Model(str(folder / "model.osim"))
    state, (times, columns), frames = model.initSystem(), motion(folder / "motion.mot"), []
    assert set(columns) == {coordinate.getName() for coordinate in model.getCoordinateSet()}
    for row in range(len(times)):
        for name, values in columns.items():
            coordinate = model.getCoordinateSet().get(name)
            angle = coordinate.getMotionType() == opensim.Coordinate.Rotational
            coordinate.setValue(state, np.radians(values[row]) if angle else values[row], False)
        model.realizePosition(state)
        places = [model.getMarkerSet().get(pose2sim_name(name)).getLocationInGround(state) for name in JOINTS]
        places += [model.getBodySet().get(f"tibia_{side}").getPositionInGround(state) for side in "lr"]
        frames.append([place.to_numpy() for place in places])
    return np.array(frames)


def test_the_model_plays_our_joints_in_any_pose(scene):
    low, high = BODY.skeleton.limits.clip(-3, 3)
    run = with_poses(scene.track(), np.random.default_rng(0).uniform(low, high, (20, 32)))
    expected = y_up(run.joints[:, [*range(21), JOINTS.index("left_knee"), JOINTS.index("right_knee")]])
    np.testing.assert_allclose(played(jt.io.export(run, "opensim")), expected, atol=1e-4)


SIGNS = {
    "pelvis_pitch": ("pelvis_tilt", -1),
    "pelvis_roll": ("pelvis_list", 1),
    "spine_flexion": ("lumbar_extension", -1),
    "spine_bend": ("lumbar_bending", 1),
    "spine_twist": ("lumbar_rotation", 1),
} | {
    f"{side}_{ours}": (f"{theirs}_{side[0]}", sign)
    for side in ("left", "right")
    for ours, theirs, sign in [
        ("hip_flexion", "hip_flexion", 1),
        ("hip_abduction", "hip_adduction", -1),
        ("hip_rotation", "hip_rotation", 1),
        ("knee_flexion", "knee_angle", 1),
        ("ankle_flexion", "ankle_angle", 1),
        ("shoulder_abduction", "arm_add", -1),
        ("elbow_flexion", "elbow_flex", 1),
    ]
}


def test_names_and_signs_are_opensims_and_every_frame_has_a_row(scene):
    write_video(
        scene.video, [picture(n) for n in range(20)], stamps=[*range(0, 400, 40), *range(500, 900, 40)]
    )
    run = with_poses(
        scene.track(frames="1:"), [BODY.pose(heading=2.0, **{name: np.radians(20)}) for name in SIGNS]
    )
    times, columns = motion(jt.io.export(run, "opensim") / "motion.mot")
    np.testing.assert_allclose(times, run.times, atol=1e-6)
    np.testing.assert_allclose(columns["pelvis_rotation"], np.degrees(2), atol=1e-3)
    for row, (name, sign) in enumerate(SIGNS.values()):
        np.testing.assert_allclose(columns[name], 20 * sign * np.eye(len(times))[row], atol=1e-3)


def test_the_set_up_files_run_scaling_and_inverse_kinematics(scene, monkeypatch):
    run = scene.track(frames="5:")
    folder = jt.io.export(with_poses(run, poses_at(run.times)), "opensim")
    monkeypatch.chdir(folder)
    assert opensim.InverseKinematicsTool("ik_setup.xml").run() and opensim.ScaleTool("scale_setup.xml").run()
    (times, ours), (solved_times, solved) = motion("motion.mot"), motion("ik.mot")
    np.testing.assert_allclose(solved_times, times, atol=1e-6)
    for name in ("knee_angle_l", "hip_flexion_r", "pelvis_rotation", "elbow_flex_r"):
        np.testing.assert_allclose(solved[name], ours[name], atol=0.1)
    scaled = opensim.Model("scaled.osim")
    state = scaled.initSystem()
    hip, knee = (
        scaled.getBodySet().get(b).getPositionInGround(state).to_numpy() for b in ("femur_r", "tibia_r")
    )
    assert np.linalg.norm(hip - knee) == pytest.approx(float(BODY.dimension("thigh")), abs=1e-4)
    assert scaled.getTotalMass(state) == pytest.approx(65, abs=0.1)


@pytest.mark.parametrize("heading", range(-135, 181, 45))
def test_inverse_kinematics_returns_our_angles_whichever_way_the_person_faces(scene, monkeypatch, heading):
    run = scene.track(frames=":6")
    poses = np.array(poses_at(run.times))
    poses[:, :2] += [2, -4]
    poses[:, BODY.dofs.index("heading")] = np.radians(heading)
    monkeypatch.chdir(jt.io.export(with_poses(run, poses), "opensim"))
    assert opensim.InverseKinematicsTool("ik_setup.xml").run()
    (_, ours), (_, solved) = motion("motion.mot"), motion("ik.mot")
    for name in ours:
        np.testing.assert_allclose(solved[name], ours[name], atol=0.5, err_msg=name)
