import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxtrack import InputError
from jaxtrack.body import (
    DOF_SUBSETS,
    JOINTS,
    Body,
    Dof,
    Part,
    Point,
    Segment,
    Skeleton,
    match_joints,
    mirror,
    retarget,
)
from jaxtrack.vision import Camera

BODY, CAMERA = Body.human(1.8), Camera.phone(1280, 720)
PARTS = [part.name for part in BODY.skeleton.parts]
joints_of, view_of = jax.jit(Body.joints), jax.jit(Body.view)


def random_pose(seed, reach=0.6):
    rng = np.random.default_rng(seed)
    pose = reach * rng.uniform(*np.nan_to_num(BODY.skeleton.limits, neginf=-0.5, posinf=0.5))
    pose[:4] = 0.4, 5.0, 1.0, rng.uniform(-3, 3)
    return np.float32(pose)


def walk_the_tree(body, pose):
    values, sizes = (
        dict(zip(body.dofs, pose, strict=True)),
        dict(zip(body.dimension_names, np.array(body.dimensions), strict=True)),
    )
    frames = {None: (Rotation.identity(), pose[:3])}

    def place(segment, offset):
        turn, origin = frames[segment]
        return origin + turn.apply(sum((sizes[name] * np.array(xyz) for name, *xyz in offset), np.zeros(3)))

    for segment in body.skeleton.segments:
        angles = np.zeros(3)
        for dof in segment.dofs:
            angles["xyz".index(dof.axis[-1])] = -values[dof.name] if "-" in dof.axis else values[dof.name]
        turn = Rotation.from_rotvec(angles * [1, 1, 0]) * Rotation.from_rotvec(angles * [0, 0, 1])
        frames[segment.name] = frames[segment.parent][0] * turn, place(segment.parent, segment.offset)
    return [place(point.segment, point.offset) for point in body.skeleton.points]


def test_kinematics_match_a_plain_walk_of_the_tree():
    for seed in range(4):
        pose = random_pose(seed, 1.0)
        np.testing.assert_allclose(joints_of(BODY, pose), walk_the_tree(BODY, pose), atol=1e-5)
    np.testing.assert_allclose(BODY.rest_joints, joints_of(BODY, np.zeros(32, np.float32)), atol=1e-6)


@pytest.mark.parametrize(
    ("dof", "joint", "axis", "sign"),
    [
        ("left_hip_flexion", "left_knee", 0, 1),
        ("right_hip_abduction", "right_knee", 1, -1),
        ("left_knee_flexion", "left_ankle", 0, -1),
        ("left_ankle_flexion", "left_big_toe", 2, 1),
        ("left_hip_rotation", "left_big_toe", 1, -1),
        ("right_elbow_flexion", "right_wrist", 0, 1),
        ("left_shoulder_abduction", "left_elbow", 1, 1),
        ("spine_flexion", "nose", 0, 1),
    ],
)
def test_angles_have_their_anatomical_sense(dof, joint, axis, sign):
    moved = np.asarray(joints_of(BODY, BODY.pose(**{dof: 0.5}))) - BODY.rest_joints
    assert sign * moved[JOINTS.index(joint), axis] > 0.05


def test_the_papers_trackers_have_their_sizes():
    assert [len(DOF_SUBSETS[name]) for name in ("left-arm", "lower-body", "full-body")] == [4, 14, 28]


def test_outlines_hug_the_projected_solids():
    view = view_of(BODY, random_pose(1), CAMERA)
    solids, sphere = jax.device_get(view.solids), np.random.default_rng(0).normal(size=(3, 4000))
    sphere /= np.linalg.norm(sphere, axis=0)
    for part, name in enumerate(PARTS):
        shell = solids.axes[..., part] * solids.shape[:, part] @ sphere
        ends = [solids.ends[:, end, part, None] + solids.radii[end, part] * shell for end in (0, 1)]
        distance = np.sqrt(view.outline.locate(CAMERA.project(np.hstack(ends).T).T)[0][part].max())
        # An elliptical section seen askew is not quite symmetric about its axis, as the outline is.
        assert 0.97 < distance < (1.15 if name in ("pelvis", "chest") else 1.07), name


def test_an_arm_fades_smoothly_as_it_passes_behind_the_trunk():
    def visible(heading):
        outline = BODY.outlines(BODY.pose(root_y=4.0, root_z=1.0).at[3].set(heading), CAMERA)
        middle = (outline.start + outline.end)[:, None] / 2
        return outline.visibility(middle, jnp.full((1, len(PARTS)), 0.5))[0]

    seen = np.asarray(jax.jit(jax.vmap(visible))(jnp.linspace(-np.pi / 2, 0, 200)))
    far, near = seen[:, PARTS.index("left_upper_arm")], seen[:, PARTS.index("right_upper_arm")]
    assert far[0] > 0.9 and far[-1] < 0.05 and near.min() > 0.9
    assert np.abs(np.diff(far)).max() < 0.1


def test_retargeting_recovers_joints_and_lengths():
    truth = np.array([joints_of(BODY, random_pose(seed)) for seed in range(6)])
    truth[:, :5] = np.nan
    body, poses = retarget(truth)
    fitted = np.array([joints_of(body, pose) for pose in poses])
    assert np.nanmax(np.linalg.norm(fitted - truth, axis=-1)[:, 5:17]) < 0.02
    np.testing.assert_allclose(body.dimension("thigh"), BODY.dimension("thigh"), rtol=1e-4)


def test_mirroring_reflects_the_joints():
    pose = random_pose(2)
    twins = [
        JOINTS.index(n.replace("left", "x").replace("right", "left").replace("x", "right")) for n in JOINTS
    ]
    np.testing.assert_allclose(
        joints_of(BODY, mirror(pose)), np.array(joints_of(BODY, pose))[twins] * [1, -1, 1], atol=1e-5
    )


def test_joints_are_matched_by_their_usual_names():
    words = ("Shoulder", "Arm", "ForeArm", "Hand", "UpLeg", "Leg", "Foot")
    names = [f"rig:{side}{word}" for side in ("Left", "Right") for word in words]
    joints = match_joints(names, np.arange(14.0)[None, :, None] + np.zeros(3))
    assert joints[0, JOINTS.index("right_shoulder"), 0] == names.index("rig:RightArm")
    with pytest.raises(InputError, match="right ankle"):
        match_joints(names[:-1], np.zeros((1, 13, 3)))


def test_a_skeleton_is_data():
    rod = (("length", 0.0, 0.0, -1.0),)
    segments = (
        Segment("upper", None, (), (Dof("a", "y"),)),
        Segment("lower", "upper", rod, (Dof("b", "y"),)),
    )
    skeleton = Skeleton(
        ("length", "r"), segments, (Point("tip", "lower", rod),), (Part("rod", "lower", (), rod, ("r", "r")),)
    )
    pendulum = Body(jnp.array([2.0, 0.1]), skeleton)
    tip = pendulum.joints(pendulum.pose(a=0.3, b=0.4))[0]
    np.testing.assert_allclose(
        tip, [-2 * np.sin([0.3, 0.7]).sum(), 0, -2 * np.cos([0.3, 0.7]).sum()], atol=1e-5
    )
    with pytest.raises(InputError, match="after its parent"):
        Skeleton(("length",), segments[::-1], (), ())
    with pytest.raises(InputError, match="shape"):
        BODY.joints(jnp.zeros(5))
