"""The fit of a whole clip, on a rendered walk whose truth is known."""

import dataclasses

import jax
import numpy as np
import pytest
from jaxtrack.tracker.clip._banded import Normal
from scipy.spatial.transform import Rotation

import jaxtrack as jt
from jaxtrack.body import JOINTS, Body
from jaxtrack.lifting import Lifted
from jaxtrack.tracker import fit_clip, synthetic_walk
from jaxtrack.tracker._ledger import with_rival
from jaxtrack.tracker._state import OUT, State, Track
from jaxtrack.tracker.clip import _fit
from jaxtrack.tracker.clip._modes import decided
from jaxtrack.vision import Camera

LIMBS = slice(JOINTS.index("left_shoulder"), JOINTS.index("left_heel"))
LEGS = np.arange(JOINTS.index("left_knee"), len(JOINTS))
TIMES = np.arange(60) / 30


@pytest.fixture(scope="module")
def walk():
    return synthetic_walk(len(TIMES))


def seen(camera, joints):
    pixels = np.asarray(camera.project(joints))
    return np.insert(pixels + np.random.default_rng(0).normal(size=pixels.shape), 2, 1, axis=2)


def fit(walk, keypoints=None, **options):
    keypoints = seen(walk.camera, walk.joints) if keypoints is None else keypoints
    return fit_clip(keypoints, TIMES, options.pop("camera", walk.camera), **{"height": 1.72} | options)


def errors(walk, found):
    return np.linalg.norm(found.frames.joints - walk.joints[np.isin(TIMES, found.times)], axis=-1)[:, LIMBS]


def test_the_banded_solver_agrees_with_a_dense_one():
    rng, frames, own, size = np.random.default_rng(0), 6, 3, 5
    slopes, residuals = rng.normal(size=(frames, 7, size)), rng.normal(size=(frames, 7))
    stencils, misses, weights = rng.normal(size=(4, 3)), rng.normal(size=(4, 7)), rng.random((4, 7))
    normal = Normal.of(slopes.mT @ slopes, (residuals[:, None] @ slopes)[:, 0])
    normal.add_differences(slopes, stencils, misses, weights)
    steps, shared, _ = normal.solve(np.zeros(own), np.array([4.0, 9.0]), np.array([2.0, 3.0]))

    wide = np.zeros((frames, 7, frames * own + 2))
    for t in range(frames):
        wide[t][:, [*range(t * own, (t + 1) * own), -2, -1]] = slopes[t]
    links = [np.tensordot(stencils[t], wide[t : t + 3], 1) * weights[t, :, None] ** 0.5 for t in range(4)]
    rows = np.vstack([*wide, *links, np.eye(wide.shape[-1])[-2:] * [[2], [3]]])
    exact = np.linalg.lstsq(
        rows, -np.concatenate([residuals.ravel(), (misses * weights**0.5).ravel(), [1, 1]])
    )[0]
    np.testing.assert_allclose([*steps.ravel(), *shared], exact, atol=1e-4)


def test_later_frames_decide_between_depth_flips_that_early_ones_cannot_tell_apart():
    directions = np.zeros((30, 3, 13, 3))
    directions[..., 2] = np.array([1, -1, 0])[:, None]
    weights = np.tile(np.array([0.499, 0.499, 0.002])[:, None], (30, 1, 5))
    weights[15:, :2, 1] = 0.03, 0.968
    lifted = Lifted(np.log(weights), directions, *[None] * 5)
    early = np.exp(decided(lifted, TIMES[:30]).log_weights[5])
    assert early[1, 1] > 0.7 and early[1, 2] == pytest.approx(0.5, abs=0.01)


def test_a_rival_lives_while_it_is_close_and_different_and_widens_the_estimate():
    def track(score, knee):
        return Track(np.array(score), None, None, np.array([0, 0, 0, knee]), *[None] * 5)

    state = State(*[None] * 8, (track(0.0, 0), track(-5.0, 1.5), track(-1.0, 0.1), track(-90.0, -1.5)))
    alive = [t.score > OUT for t in state.without_those_behind(40).without_repeats().tracks]
    assert alive == [True, True, False, False]
    best = jt.tracker.Estimate(0, 0.0, *np.zeros((4, 3)), None, False, {})
    rival = dataclasses.replace(best, pose=np.array([0, 1, 2 * np.pi]), joints=np.array([0, 0.4, 0]))
    widened = with_rival(best, rival, 0.25)
    np.testing.assert_allclose([widened.pose_sd, widened.joints_sd], [[0, 0.5, 0], [0, 0.2, 0]], atol=1e-6)


def test_it_follows_a_walk_within_its_intervals(walk):
    found = fit(walk)
    assert errors(walk, found).mean() < 0.06 and abs(found.floor) < 0.02 and not found.notes
    assert np.mean(np.abs(found.frames.joints - walk.joints) < 1.645 * found.frames.joints_sd) > 0.85
    between = found.at(TIMES[10] + 1 / 60)
    np.testing.assert_allclose(found.body.joints(between.pose), found.frames.joints[10:12].mean(0), atol=0.01)


def test_it_leans_towards_long_shanks_and_a_detectors_wide_hips(walk):
    shank, hips = (
        walk.body.dimension_names.index("shank"),
        [JOINTS.index("left_hip"), JOINTS.index("right_hip")],
    )
    body = Body(walk.body.dimensions.at[shank].multiply(1.08).at[shank - 1].multiply(0.92))
    joints = np.array(jax.vmap(body.joints)(walk.poses))
    joints[:, hips] += 0.15 * (joints[:, hips] - joints[:, hips[::-1]])
    close = Camera.phone(1280, 720)
    close = dataclasses.replace(close, rotation=Rotation.from_euler("zx", [1.0, np.pi / 2]).as_matrix())
    close = dataclasses.replace(close, translation=np.array([0, 0, 4]) - close.rotation @ joints.mean((0, 1)))
    usual, found = (fit(walk, seen(close, j), camera=close) for j in (walk.joints, joints))
    ratios = [f.body.dimension("shank") / f.body.dimension("thigh") for f in (usual, found)]
    assert ratios[1] / ratios[0] > 1.03  # the prior, and the offsets at the ankle, hold back the rest
    assert found.offsets["hips apart"] > usual.offsets["hips apart"] + 0.08


def test_without_a_calibration_it_levels_the_camera_and_finds_its_height(walk):
    rotation = Rotation.from_euler("zxz", [0.6, np.pi / 2 + 0.3, 0.1]).as_matrix()
    place = walk.joints.mean((0, 1)) - 4.5 * rotation[2]
    phone = Camera.phone(1280, 720)
    true = dataclasses.replace(phone, rotation=rotation, translation=-rotation @ place)
    found = fit(walk, seen(true, walk.joints), camera=phone, placed=False, focal_sd=0.3)
    for name, truth in {"pitch": 17.2, "roll": 5.7, "height": place[2], "field_of_view": 65}.items():
        value, sd = found.estimated[name]
        assert abs(value - truth) < 2 * sd < 0.9 * truth + 3, name
    assert found.floor == 0 and found.camera.position[2] == pytest.approx(
        found.estimated["height"][0], abs=1e-4
    )
    assert "above the floor" in found.notes[0]


def test_swaps_and_a_short_gap_are_bridged_and_a_long_gap_is_left(walk):
    keypoints = seen(walk.camera, walk.joints)
    keypoints[15:18, LEGS] = keypoints[15:18, LEGS.reshape(-1, 2)[:, ::-1].ravel()]
    keypoints[24:27], keypoints[36:52, :, 2] = np.nan, 0
    found = fit(walk, keypoints)
    assert errors(walk, found).mean(1).max() < 0.12 and found.at(TIMES[44]) is None
    assert np.linalg.norm(found.at(TIMES[25]).joints - walk.joints[25], axis=-1).mean() < 0.1


def test_a_long_clip_is_fitted_in_stretches_that_join_up(walk, monkeypatch):
    whole, done = fit(walk), []
    monkeypatch.setattr(_fit, "_STRETCH", 40)
    pieces = fit(walk, progress=done.append)
    assert done == [40, 20] and errors(walk, pieces).mean() < errors(walk, whole).mean() + 0.03
    steps = np.linalg.norm(np.diff(pieces.frames.joints - walk.joints, axis=0), axis=-1).mean(1)
    assert steps[39] < 2 * np.median(steps) + 0.002


def test_a_floor_away_from_zero_does_not_give_the_scale(walk):
    camera = dataclasses.replace(
        walk.camera, translation=walk.camera.translation - 0.8 * walk.camera.rotation[:, 2]
    )
    found, usual = fit(walk, camera=camera), fit(walk)
    assert found.floor == pytest.approx(0.8, abs=0.05) and "floor does not give the scale" in found.notes[0]
    assert found.frames.distance_sd.mean() > 1.5 * usual.frames.distance_sd.mean()


def test_bad_input_is_named(walk):
    keypoints = seen(walk.camera, walk.joints)
    with pytest.raises(jt.InputError, match="no frame has 6"):
        fit(walk, 0 * keypoints)
    with pytest.raises(jt.InputError, match="no human pose fits"):
        fit(walk, np.insert(np.random.default_rng(0).uniform(0, 360, (60, 21, 2)), 2, 1, axis=2))
    with pytest.raises(jt.InputError, match="depths must have shape"):
        fit(walk, depths=np.zeros(3))
    with pytest.raises(jt.InputError, match="increasing"):
        fit_clip(keypoints, TIMES[::-1], walk.camera)
    assert len(fit_clip(keypoints[:1], TIMES[:1], walk.camera).times) == 1
