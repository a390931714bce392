"""The fit of a whole clip, on a rendered walk whose truth is known."""

import dataclasses
import signal

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxtrack as jt
from jaxtrack.body import JOINTS, Body
from jaxtrack.lifting import Lifted
from jaxtrack.tracker import fit_clip, synthetic_walk
from jaxtrack.tracker._ledger import with_rival
from jaxtrack.tracker._state import OUT, State, Track
from jaxtrack.tracker.clip import _solver
from jaxtrack.tracker.clip._draws import summarised
from jaxtrack.tracker.clip._modes import decided
from jaxtrack.tracker.clip._terms import MASSES
from jaxtrack.vision import Camera

LIMBS = slice(JOINTS.index("left_shoulder"), JOINTS.index("left_heel"))
LEGS = np.arange(JOINTS.index("left_knee"), len(JOINTS))
TIMES = np.arange(60) / 30
PLAIN = {"height": 1.72, "overlay": False, "report": False, "quiet": True}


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


@pytest.fixture(scope="module")
def turning():
    """Twelve seconds on one spot, turning twice round with arms that swing."""
    times, body = np.arange(360) / 30, Body.human(1.72)
    poses = np.tile(np.asarray(body.pose(root_y=4, root_z=0.93, left_knee_flexion=0.1)), (len(times), 1))
    poses[:, body.dofs.index("heading")] = 1.1 * times
    for side, sign in (("left", 1), ("right", -1)):
        poses[:, body.dofs.index(f"{side}_shoulder_flexion")] = 0.4 * sign * np.sin(4 * times)
        poses[:, [body.dofs.index(f"{side}_{j}") for j in ("elbow_flexion", "shoulder_abduction")]] = 0.4
    camera = Camera.phone(1280, 720)
    return times, camera, seen(camera, jax.vmap(body.joints)(poses))


def test_the_windows_of_a_long_clip_join_with_no_seam_in_the_estimate_or_any_path(turning):
    (times, camera, keypoints), done = turning, []
    found = fit_clip(keypoints, times, camera, height=1.72, progress=done.append)
    assert done == [278, 82] and (found.times == times).all()
    assert np.abs(found.frames.pose[:, 3] - 1.1 * times).max() < 0.5
    for paths in (found.frames.pose[:, None], found.samples):
        jolts = np.sqrt(np.mean(np.diff(paths, 2, axis=0) ** 2, (1, 2)))
        assert jolts[270:320].max() < 1.2 * jolts[10:270].max()
    spread = found.frames.joints_sd.mean((1, 2))
    assert spread[284:308].mean() == pytest.approx(
        spread[284 - 171 : 308 - 171].mean(), rel=0.15
    )  # a turn ago


def test_a_run_that_stops_within_the_fit_resumes_to_the_same_bytes(turning, tmp_path, monkeypatch):
    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return summarised(*arguments)

    _, camera, keypoints = turning
    given = {"keypoints": keypoints, "cameras": camera, "frame_rate": 30, **PLAIN}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_solver, "summarised", interrupted)
        jt.track(**given, out=tmp_path / "stopped")
    assert len(jt.load(tmp_path / "stopped")) == 278
    runs = jt.track(**given, out=tmp_path / "stopped", resume=True), jt.track(**given, out=tmp_path / "whole")
    assert len({(run.folder / "estimates.bin").read_bytes() for run in runs}) == 1


def test_the_command_reports_the_fit_whose_draws_are_whole_paths_with_the_stated_spread(walk):
    keypoints = seen(walk.camera, walk.joints)
    run, found = jt.track(keypoints=keypoints, cameras=walk.camera, frame_rate=30, **PLAIN), fit(walk)
    np.testing.assert_allclose(run.poses, found.frames.pose, atol=1e-5)
    np.testing.assert_allclose(run.sample_dimensions, found.sample_dimensions, atol=1e-5)
    apart = run.samples - run.poses[:, None]
    assert run.samples.shape[1] == 64
    ratios = np.median(np.sqrt(np.mean(apart**2, 1)) / run.poses_sd, axis=0)
    assert 0.8 < ratios.min() < ratios.max() < 1.25
    assert np.median(np.mean(apart[1:] * apart[:-1], (0, 1)) / np.mean(apart**2, (0, 1))) > 0.8
    heel = walk.joints[:, JOINTS.index("left_heel")]
    speeds, chance = (
        np.linalg.norm(np.gradient(heel, axis=0), axis=1) * 30,
        run.diagnostics["left_heel_contact"],
    )
    assert chance[speeds < 0.2].mean() > 0.7 and chance[speeds > 1.5].mean() < 0.1


def test_keypoints_whose_size_wavers_do_not_make_the_body_lurch(walk):
    keypoints = seen(walk.camera, walk.joints)
    middle = keypoints[..., :2].mean(1, keepdims=True)
    keypoints[..., :2] += (keypoints[..., :2] - middle) * 0.1 * np.sin(4 * np.pi * TIMES)[:, None, None]
    centres = MASSES @ np.stack([fit(walk, keypoints).frames.joints, walk.joints])
    pushes = np.sqrt(np.mean(np.sum((np.diff(centres[..., :2], 2, axis=1) * 900) ** 2, -1), 1))
    assert pushes[0] < pushes[1]  # Following the size would give 50 m/s².


def test_a_body_in_flight_falls_at_gravity_through_the_noise_of_its_keypoints(walk):
    flight = np.clip(TIMES - 0.7, 0, 0.6)
    poses = np.tile(np.asarray(walk.body.pose(root_y=4, root_z=0.93, heading=-1)), (len(TIMES), 1))
    poses[:, 2] += 9.81 / 2 * flight * (0.6 - flight)
    joints, camera = np.asarray(jax.vmap(walk.body.joints)(poses)), Camera.phone(1280, 720)
    keypoints = seen(camera, joints)
    keypoints[..., 1] += np.random.default_rng(1).normal(0, 1.5, keypoints.shape[:2])  # 3 m/s² in the centre
    heights = (MASSES @ fit(walk, keypoints, camera=camera).frames.joints)[:, 2]
    assert np.median(np.abs(np.diff(heights, 2)[24:35] * 900 + 9.81)) < 0.7


def test_someone_who_sways_hard_is_not_drawn_nearer(walk):
    poses = np.tile(np.asarray(walk.body.pose(root_y=4, root_z=0.93, heading=-1.5)), (len(TIMES), 1))
    poses[:, 0], camera = 0.3 * np.sin(5 * TIMES), Camera.phone(1280, 720)
    found = fit(walk, seen(camera, jax.vmap(walk.body.joints)(poses)), camera=camera).frames.pose
    assert found[:, 1].mean() == pytest.approx(4, rel=0.05)
    assert found[:, 0].std() == pytest.approx(poses[:, 0].std(), rel=0.08)


def test_less_evidence_claims_less(walk):
    keypoints, wrist = seen(walk.camera, walk.joints), JOINTS.index("left_wrist")
    whole, alone = fit(walk), fit_clip(keypoints[30:31], TIMES[:1], walk.camera, height=1.72)
    assert alone.frames.posture_sd[0] > whole.frames.posture_sd[30]
    assert alone.frames.distance_sd[0] > whole.frames.distance_sd[30]
    keypoints[:, [wrist, JOINTS.index("left_elbow")], 2] = 0
    hidden = fit(walk, keypoints)
    assert hidden.unseen[:, wrist].all() and not whole.unseen.any()
    assert hidden.frames.joints_sd[:, wrist, 0].mean() > 2 * whole.frames.joints_sd[:, wrist, 0].mean()


@pytest.mark.slow
def test_a_second_camera_measures_what_one_must_infer(walk):
    rotation = Rotation.from_euler("zx", [1.0, np.pi / 2]).as_matrix()
    shift = np.array([0, 0, 5]) - rotation @ walk.joints.mean((0, 1))
    cameras = [
        walk.camera,
        dataclasses.replace(Camera.phone(1280, 720), rotation=rotation, translation=shift),
    ]
    keypoints = np.stack([seen(camera, walk.joints) for camera in cameras], 1)
    keypoints[:20, 0] = np.nan
    one, two = fit(walk), fit(walk, keypoints, camera=cameras, height=None)
    assert errors(walk, two)[20:].mean() < 0.7 * errors(walk, one)[20:].mean() and len(two.times) == len(
        TIMES
    )
    assert two.frames.distance_sd[20:].mean() < 0.6 * one.frames.distance_sd[20:].mean()
    assert float(two.body.stature) == pytest.approx(float(walk.body.stature), rel=0.02)


class Bent(jt.cues.Cue):
    """A user's own knowledge: a brace holds the left elbow at one radian."""

    def log_likelihood(self, view, prepared):
        return -0.5 * ((view.pose[view.body.dofs.index("left_elbow_flexion")] - 1) / 0.05) ** 2


@pytest.mark.slow
def test_hmc_draws_under_the_edges_and_a_users_own_cue(walk):
    keypoints, images = seen(walk.camera, walk.joints), [frame.images[0] for frame in walk.frames]
    keypoints[:, JOINTS.index("left_wrist"), 2] = 0
    found, usual = fit(walk, keypoints, cues=["edges", Bent()], images=images), fit(walk, keypoints)
    elbow = walk.body.dofs.index("left_elbow_flexion")
    assert (
        np.abs(found.frames.pose[:, elbow] - 1).mean() < 0.1 < np.abs(usual.frames.pose[:, elbow] - 1).mean()
    )
    assert errors(walk, found)[:, 6:].mean() < errors(walk, usual)[:, 6:].mean() + 0.005
    assert np.median(found.sampling[:, 0]) > 40 and np.isnan(usual.sampling).all()
    with pytest.raises(jt.InputError, match="need images"):
        fit(walk, cues=["edges"])
    with pytest.raises(jt.InputError, match="images of frame 0 must be uint8"):
        fit(walk, cues=["edges"], images=[image[::2] for image in images])


@pytest.mark.slow
def test_the_careful_preset_reads_the_video_and_takes_a_users_cue(walk):
    keypoints, images = seen(walk.camera, walk.joints), [frame.images[0] for frame in walk.frames]
    keypoints[:, JOINTS.index("left_wrist"), 2] = 0
    cues = [*jt.tracker.PRESETS["careful"].cues, Bent()]
    given = {"keypoints": keypoints, "cameras": walk.camera, "frame_rate": 30, **PLAIN}
    run = jt.track(np.stack(images), preset="careful", cues=cues, **given)
    found = fit(walk, keypoints, cues=["edges", Bent()], images=images)
    np.testing.assert_allclose(run.poses, found.frames.pose, atol=1e-4)
    assert run.samples.shape[1] == 128 and np.median(run.diagnostics["ess"]) > 40


@pytest.mark.parametrize("box", [0.18, 0.3])
def test_a_box_on_which_the_person_mostly_stands_is_not_taken_for_the_floor(walk, box):
    times = np.arange(120) / 30
    poses = np.tile(np.asarray(walk.body.pose(root_y=4, heading=-0.5)), (len(times), 1))
    poses[:, 2] = 0.02 - walk.body.joints(poses[0])[-4:, 2].min()
    poses[:, 2] += np.maximum(box - 9.81 / 2 * np.maximum(times - 3, 0) ** 2, 0)
    joints, camera = np.asarray(jax.vmap(walk.body.joints)(poses)), Camera.phone(1280, 720)
    found = fit_clip(seen(camera, joints), times, camera, height=1.72)
    assert float(found.body.stature) == pytest.approx(1.72, rel=0.04) and abs(found.floor) < 0.03
    np.testing.assert_allclose(found.frames.joints[[30, 115], -4:, 2], joints[[30, 115], -4:, 2], atol=0.04)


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
