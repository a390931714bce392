import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxtrack as jt
from jaxtrack.body import JOINTS, Body
from jaxtrack.lifting import BONE_ENDS, BONES, Lifter, simulate_detector
from jaxtrack.tracker import synthetic_walk
from jaxtrack.vision import Camera, undistort

TIMES = np.arange(48) / 30


@pytest.fixture(scope="module")
def walk():
    return synthetic_walk(len(TIMES))


def seen(joints, bearing, pitch=0.2):
    """The joints from 5 m away, and which way is up there."""
    rotation = Rotation.from_euler("zx", [bearing, np.pi / 2 + pitch]).as_matrix()
    return (joints - joints.mean((0, 1))) @ rotation.T + [0, 0, 5], rotation[:, 2]


def degrees_off(lifted, local):
    found, true = lifted.mean @ lifted.aim, BONE_ENDS @ local
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(found, true), axis=-1), np.sum(found * true, -1)))


def lift(lifter, local, confidence=1.0, **options):
    return lifter(local[..., :2] / local[..., 2:], np.ones(local.shape[:2]) * confidence, TIMES, **options)


@pytest.mark.parametrize("bearing", [0.0, 1.2, 2.6, 4.7])
def test_the_shipped_network_finds_depth_and_up_from_any_side(walk, bearing):
    local, up = seen(walk.joints, bearing)
    lifted = lift(Lifter.load(), local)
    assert degrees_off(lifted, local).mean() < 12
    found = np.einsum("ti,tij->j", lifted.up, lifted.aim)
    assert np.degrees(np.arccos(found @ up / np.linalg.norm(found))) < 6


def test_a_limb_that_is_not_seen_is_less_certain(walk):
    local, up = seen(walk.joints, 1.2)
    shown = ~np.isin(JOINTS, ["left_elbow", "left_wrist"])
    whole, part = (
        lift(Lifter.load(), local, c, up=up).sd[:, :, BONES.index("left_forearm"), 0] for c in (1, shown)
    )
    assert part.min(1).mean() > 1.5 * whole.min(1).mean()


def test_the_simulated_detector_errs_by_centimetres_and_leaves_gaps(walk):
    local = seen(walk.joints, 1.2)[0]
    found = [simulate_detector(local, TIMES, seed) for seed in range(20)]
    misses = [
        np.linalg.norm(f.rays - local[..., :2] / local[..., 2:], axis=-1)[f.confidence > 0] for f in found
    ]
    assert 0.02 < 5 * np.median(np.concatenate(misses)) < 0.08
    assert 0.02 < np.mean([f.confidence == 0 for f in found]) < 0.3


@pytest.mark.slow
def test_training_learns_a_motion_and_survives_a_file(tmp_path):
    body, reported = Body.human(), []
    swing = np.sin(np.arange(120) / 8)[:, None] * np.asarray(
        body.pose(left_hip_flexion=0.8, right_shoulder_flexion=1)
    )
    poses = swing + np.asarray(body.pose(root_z=0.9))
    lifter = Lifter.fit(
        [poses], [30], steps=250, width=48, blocks=1, progress=lambda *pair: reported.append(pair)
    )
    assert reported[-1][0] == 250 and reported[-1][1] < 0.6 * reported[0][1]
    lifter.save(tmp_path / "lifter.npz")
    local, up = seen(np.asarray(jax.vmap(body.joints)(poses[: len(TIMES)])), 0.5)
    assert degrees_off(lift(Lifter.load(tmp_path / "lifter.npz"), local, up=up), local).mean() < 20


def test_bad_input_is_named(tmp_path):
    lifter, rays = Lifter.load(), np.zeros((3, len(JOINTS), 2))
    with pytest.raises(jt.InputError, match="increasing"):
        lifter(rays, rays[..., 0], [0, 1, 1])
    with pytest.raises(jt.InputError, match=r"confidence must have shape \(3, 21\)"):
        lifter(rays, rays, [0, 1, 2])
    with pytest.raises(jt.InputError, match="finite poses"):
        Lifter.fit([np.zeros((9, 5))], [30])
    Lifter(lifter.weights._replace(last=lifter.weights.last[:, :5])).save(tmp_path / "cut.npz")
    with pytest.raises(jt.InputError, match=r"cut\.npz: last has shape"):
        Lifter.load(tmp_path / "cut.npz")


def test_undistort_inverts_the_lens():
    camera = Camera((640, 480), (500, 510), (320, 240), np.eye(3), np.zeros(3), (0.1, -0.2, 0.01, 0.0, 0.1))
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (20, 2))
    pixels = np.asarray(camera.project(np.insert(points, 2, 1, axis=1)))
    np.testing.assert_allclose(undistort(pixels, camera), points, atol=1e-5)
