"""People who move unusually, rest on something else than their feet, or are small; made up, so known."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxtrack as jt
from experiments import unusual
from experiments._cmu import Trial
from experiments._supports import supported
from experiments._unusual import CAMERA, FRAMES, KINDS, VIEWS, Walk, changed, detections
from jaxtrack.body import JOINTS, Body
from jaxtrack.tracker import fit_clip
from jaxtrack.tracker._synthetic import _poses
from jaxtrack.tracker.clip._levels import _noise
from jaxtrack.tracker.clip._problem import _pooled

BODY, TIMES = Body.human(1.72), np.arange(FRAMES) / 30
PLAIN = {"cameras": CAMERA, "frame_rate": 30, "height": 1.72, "overlay": False, "quiet": True}


def walking(kind, view, body=BODY, noisy=True):
    poses = _poses(body, FRAMES)
    poses[:, 3] = 0
    poses[:, :2] = np.outer(TIMES, [0.6 * float(body.stature), 0])
    trial = Trial("", "walk", body, poses, None, 30.0)
    poses, dof = changed(trial, KINDS[kind], ("right", "left"), 1.0, VIEWS[view])
    joints = np.asarray(jax.vmap(body.joints)(poses))
    keypoints = detections(joints, "precise", np.random.default_rng(0))
    if not noisy:
        keypoints[..., :2] = CAMERA.project(joints)
    return Walk(kind, view, "precise", dof, float(body.stature), poses, joints, keypoints)


@pytest.mark.parametrize(
    "kind", ["toe walking", "heel walking", "crouch", "back knee", "bent arm", "wide base"]
)
def test_in_the_plane_of_the_image_an_unusual_angle_is_read_within_six_degrees(kind):
    true, got, sd = unusual.read(walking(kind, KINDS[kind].view))
    assert abs(got - true) < min(6, 1.645 * sd)


def test_keypoints_with_no_noise_at_all_are_trusted_too():
    true, got, _ = unusual.read(walking("toe walking", "side", noisy=False))
    assert abs(got - true) < 6


@pytest.mark.parametrize("kind", ["toe walking", "crouch", "toes in"])
def test_from_the_front_the_interval_covers_it(kind):
    true, got, sd = unusual.read(walking(kind, "front"))
    assert abs(got - true) < 1.645 * sd


@pytest.mark.parametrize("fitted", [30, 120])
def test_a_tremor_of_five_hertz_survives(fitted):
    assert 0.7 < unusual.tremor(5, "precise", 120, fitted) < 1.1


def test_the_noise_is_that_of_the_keypoints_mean_whatever_their_memory():
    rng, gaps, shown = np.random.default_rng(0), np.full(300, 1 / 30, "f"), np.ones((300, 1, 21), bool)
    white = rng.normal(0, 0.1, (300, 1, 21, 2))
    lasting = white.copy()
    for row in range(1, 300):
        lasting[row] = 0.8 * lasting[row - 1] + 0.6 * white[row]
    levels = [_noise(own.astype("f"), shown, gaps, 1e-3, True) for own in (white, 2 * white, lasting)]
    # The mean of an autoregression varies (1 + 0.8) / (1 - 0.8) times as much as that of white noise.
    np.testing.assert_allclose(np.array(levels[1:]) / levels[0], [2, 3], rtol=0.1)


def test_a_fast_cameras_frames_lower_the_noise_and_keep_the_motion_and_any_jump():
    times, shown = np.arange(240) / 120, np.ones((240, 21), bool)
    true = np.linspace(-0.1, 0.1, 42).reshape(21, 2) + 0.01 * np.sin(10 * np.pi * times)[:, None, None]
    true[100:, 0] += 0.05
    rays = true + np.random.default_rng(0).normal(0, 0.0005, true.shape)
    pooled = _pooled(times, rays, shown, 30.0)
    assert (pooled - true).std() < 0.6 * 0.0005 and np.abs(pooled - true).max() < 0.003
    assert _pooled(times, rays, shown, 120.0) is rays


@pytest.mark.parametrize(
    ("name", "placed"), [("handstand", False), ("all fours", False), ("wheelchair", True)]
)
def test_hands_knees_or_a_seat_bear_the_weight(name, placed):
    error, sd, lowest = unusual.held(name, placed)
    assert abs(error) < min(0.1, 1.645 * sd) and lowest > -0.03


def test_knees_show_the_floor_when_the_feet_are_raised():
    keypoints = detections(supported("kneeling"), "precise", np.random.default_rng(0))
    found = fit_clip(keypoints, TIMES, CAMERA, height=1.72, placed=False)
    assert found.floor is not None and abs(found.frames.joints[:, JOINTS.index("left_knee"), 2].mean()) < 0.1


def test_a_child_has_a_childs_proportions_and_is_placed_by_them():
    child, adult = Body.human(1.05), Body.human(1.8)
    ratios = np.asarray(child.dimensions / 1.05 / (adult.dimensions / 1.8))
    shares = dict(zip(BODY.dimension_names, ratios, strict=True))
    assert 0.88 < shares["thigh"] < 0.93 and shares["head_radius"] > 1.3
    assert float(child.stature) == pytest.approx(1.05, abs=0.002)
    walk = walking("stiff knee", "side", child)
    found = fit_clip(walk.keypoints, TIMES, CAMERA, height=1.05)
    assert np.linalg.norm(found.frames.joints - walk.joints, axis=-1).mean() < 0.06


def test_an_angle_at_its_limit_is_marked_and_not_certain(tmp_path):
    walk = walking("toe walking", "side")
    poses = walk.poses.copy()
    poses[:, walk.dof] = np.radians(-80)
    keypoints = detections(np.asarray(jax.vmap(BODY.joints)(poses)), "precise", np.random.default_rng(0))
    run = jt.track(keypoints=keypoints, out=tmp_path, **PLAIN)
    assert run.at_limit[:, walk.dof].mean() > 0.5 and not run.at_limit[:, 3:12].any()
    assert np.degrees(np.median(run.poses_sd[:, walk.dof])) > 3
    assert "limit, so the true angle may be further: right ankle flexion" in run.summary()
    assert "right reaches the model" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("view", "better"), [("side", "the front"), ("front", "the side")])
def test_the_summary_says_which_view_would_show_what_this_one_cannot(view, better):
    run = jt.track(keypoints=walking("crouch", view).keypoints, report=False, **PLAIN)
    assert f"Film from {better} to see it" in run.summary()
    assert "Film from" not in dataclasses.replace(run, cameras=run.cameras * 2).summary()


def test_the_fit_does_not_undo_a_swap_that_the_user_asked_for(tmp_path):
    walk = walking("crouch", "side")
    (tmp_path / "swap.csv").write_text("action,part,first,last\nswap,legs,0,36\n")
    run = jt.track(keypoints=walk.keypoints, corrections=tmp_path / "swap.csv", report=False, **PLAIN)
    ankle = JOINTS.index("left_ankle")
    straight, crossed = (
        np.abs(run.joints[:30, ankle, 0] - walk.joints[:30, joint, 0]).mean() for joint in (ankle, ankle + 1)
    )
    assert crossed < 0.05 < straight
