"""The tracker as a `Filter`, on the rendered walk, whose true joints are known."""

import dataclasses
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.body import JOINTS, Body, Dof, Part, Point, Segment, Skeleton
from jaxtrack.cues import Scene
from jaxtrack.tracker import Frame, Tracker, pose_filter, pose_model, preset, synthetic_walk
from jaxtrack.tracker._crop import crop
from jaxtrack.tracker._window import Window
from tests.inference._exact import quickly

KEY, FRAMES = jax.random.key(0), 20
LIMBS = slice(JOINTS.index("left_shoulder"), JOINTS.index("left_heel"))


@pytest.fixture(scope="module")
def walk():
    return synthetic_walk(FRAMES)


@pytest.fixture(scope="module")
def video(walk):
    images = np.stack([frame.images[0] for frame in walk.frames]).transpose(0, 3, 1, 2) / np.float32(255)
    return Scene(image=images, seconds=np.full(FRAMES, 1 / 30))


def detected(walk, camera):
    pixels = np.asarray(camera.project(walk.joints)) + np.random.default_rng(0).normal(size=(FRAMES, 21, 2))
    return np.insert(pixels, 2, 1, axis=2)


@pytest.fixture(scope="module")
def markers(walk):
    return Scene(keypoints=detected(walk, walk.camera), seconds=np.full(FRAMES, 1 / 30))


def error(walk, poses):
    joints = jax.vmap(walk.body.joints)(poses)
    return np.linalg.norm(joints - walk.joints[: len(poses)], axis=-1)[:, LIMBS].mean()


def first(scenes, count):
    return jax.tree.map(lambda leaf: leaf[:count], scenes)


@pytest.mark.slow
def test_the_default_tracks_whole_frames_under_jit_and_vmap(walk, video):
    def means(key, start):
        result = jt.run(pose_filter(walk.body, walk.camera, start), key, video)
        return result.mean, result.sd

    starts = walk.poses[:1] + np.float32([[0], [0.01]])
    mean, sd = jax.jit(jax.vmap(means))(jax.random.split(KEY), starts)
    assert mean.shape == sd.shape == (2, FRAMES, 32) and (sd > 0).all()
    assert max(error(walk, poses) for poses in mean) < 0.1 < error(walk, walk.poses[[0] * FRAMES]) / 3


@pytest.mark.slow
def test_the_users_own_method_tracks_the_video(walk, video):
    follow = pose_filter(walk.body, walk.camera, walk.poses[0], method=lambda model: jt.hmc_filter(model, 80))
    result = jt.run(follow, KEY, first(video, 12))
    assert error(walk, result.mean) < 0.1
    # The default method leaves 20 mm of doubt about depth. Too few chains for 64 dimensions leave half of it.
    assert result.sd[-1, 1] > 0.015
    assert not (result.health.too_few | result.health.lagging).any()


@pytest.mark.slow
def test_a_second_camera_measures_depth_and_the_engines_smoother_applies(walk):
    turn = np.float32([[0, 1, 0], [0, 0, -1], [-1, 0, 0]])
    side = dataclasses.replace(walk.camera, rotation=turn, translation=-turn @ np.float32([4, 4, 1.3]))
    found = np.stack([detected(walk, camera) for camera in (walk.camera, side)], 1)
    scenes = Scene(keypoints=found, seconds=np.full(FRAMES, 1 / 30))
    follow = pose_filter(walk.body, [walk.camera, side], walk.poses[0], cues=["keypoints"])
    run = quickly(lambda scenes: jt.run(follow, KEY, scenes, save=True))
    both, one = (
        run(scenes),
        run(dataclasses.replace(scenes, keypoints=found * np.array([1, 0])[:, None, None])),
    )
    assert both.sd[-1, 1] < one.sd[-1, 1] / 2 and error(walk, both.mean) < 0.03
    smoothed = jt.kalman_smoother(follow, both, scenes.seconds)
    assert error(walk, jax.vmap(follow.pose)(smoothed.mean)) < error(walk, both.mean)
    with pytest.raises(jt.InputError, match=r"scenes\.seconds"):
        jt.kalman_smoother(follow, both)


@pytest.mark.slow
def test_particle_smoothers_apply_and_sequences_split_over_a_mesh(walk, markers):
    scenes, mesh = first(markers, 4), jax.sharding.Mesh(np.array(jax.devices()[:1]), ("devices",))
    follow = pose_filter(
        walk.body,
        walk.camera,
        walk.poses[0],
        cues=["keypoints"],
        motion=jt.motion.SecondOrder(),
        method=lambda model: jt.particle_filter(model, 64, mesh=mesh),
    )
    twice = jax.tree.map(lambda leaf: np.stack([leaf] * 2), scenes)
    batch = quickly(lambda: jt.run_batch(follow, KEY, twice, save=True, mesh=mesh))()
    result = jax.tree.map(lambda leaf: leaf[0], batch)
    paths = jt.ancestral_paths(result)
    np.testing.assert_allclose(paths.mean.pose[-1], result.mean[-1], atol=1e-4)
    drawn = quickly(lambda r: jt.backward_simulation(KEY, follow.model, r, scenes.seconds, paths=8))(result)
    assert drawn.values.pose.shape == (8, 4, 32) and error(walk, drawn.mean.pose) < 0.15


@pytest.mark.slow
def test_the_evidence_has_the_gradient_that_finite_differences_give(walk, markers):
    thigh = np.array(walk.body.dimension_names) == "thigh"

    def log_evidence(changes):
        factors = jnp.exp(changes)
        body = Body(walk.body.dimensions * jnp.where(thigh, factors[0], 1))
        camera = eqx.tree_at(lambda c: c.focal, walk.camera, walk.camera.focal * factors[1])
        follow = pose_filter(
            body,
            camera,
            walk.poses[0],
            cues=[jt.cues.Keypoints(sd=0.1 * factors[2])],
            motion=jt.motion.SecondOrder(noise=factors[3]),
            # Resampling makes the estimate jump, which differences over a small step cannot see past.
            # Under one key they follow the draws, so the gradient must too.
            method=lambda model: jt.particle_filter(model, 64, threshold=0, hold=False),
        )
        return jt.run(follow, KEY, first(markers, 3)).log_evidence

    both, step = quickly(jax.value_and_grad(log_evidence)), 3e-3
    gradient = both(jnp.zeros(4))[1]
    differences = [(both(step * unit)[0] - both(-step * unit)[0]) / (2 * step) for unit in jnp.eye(4)]
    assert (np.abs(gradient) > 0.2).all()
    np.testing.assert_allclose(gradient, differences, rtol=0.03, atol=0.03)


@pytest.mark.slow
def test_a_whole_clip_lowers_for_cuda_and_tpu(walk, video, markers):
    scenes = first(dataclasses.replace(video, keypoints=markers.keypoints), 2)
    run = jax.jit(lambda follow, scenes: jt.run(follow, KEY, scenes).mean)
    follow = pose_filter(walk.body, walk.camera, walk.poses[0])
    text = jax.export.export(run, platforms=("cuda", "tpu"))(follow, scenes).mlir_module()
    assert "callback" not in text and not re.search(r"[x<]f64>", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.slow
def test_the_tracker_steps_its_public_filter(walk, markers):
    frames = [Frame(i, i / 30, (), found[None]) for i, found in enumerate(markers.keypoints[:3])]
    settings = preset(smooth=False, cues=("keypoints",))
    tracker = Tracker(frames[0], walk.start, [walk.camera], settings=settings, seed=3)
    state, pure = tracker.init(), None
    for frame in frames:
        state, (estimate,) = tracker.step(state, frame)
        key = jax.random.wrap_key_data(np.random.SeedSequence([3, frame.index, 0]).generate_state(2))
        scene = Scene(keypoints=frame.keypoints)
        pure, _ = _step(tracker.filter, key, pure, scene) if pure else _init(tracker.filter, key, scene)
        # The chains amplify rounding, so the two agree as two runs of a sampler do.
        assert (np.abs(tracker.filter.mean(pure) - estimate.pose) < estimate.pose_sd).all()


_init = quickly(lambda follow, *given: follow.init(*given))
_step = quickly(lambda follow, *given: follow.step(*given))


@pytest.mark.slow
def test_the_plain_model_suits_any_filter(walk, markers):
    model = pose_model(walk.body, walk.camera, walk.poses[0])
    follow = jt.gaussian_hmc_filter(model, chains=16, observed=jt.motion.Moving(True, False))
    assert error(walk, quickly(lambda: jt.run(follow, KEY, markers, markers.seconds))().mean.pose) < 0.1


@pytest.mark.slow
def test_a_skeleton_given_as_data_is_tracked_by_its_keypoints(walk):
    tip = (("length", 0.0, 0.0, 1.0),)
    segments = (Segment("rod", None, (), (Dof("swing", "y"),)),)
    points, parts = (Point("tip", "rod", tip),), (Part("rod", "rod", (), tip, ("radius", "radius")),)
    rod = Body(jnp.array([1.0, 0.05]), Skeleton(("length", "radius"), segments, points, parts))
    truth = np.float32([[0, 3, 1, 0.5 * np.sin(frame / 16)] for frame in range(FRAMES)])
    pixels = np.asarray(walk.camera.project(jax.vmap(rod.joints)(truth)))
    scenes = Scene(keypoints=np.insert(pixels, 2, 1, axis=2), seconds=np.full(FRAMES, 1 / 30))
    result = quickly(
        lambda: jt.run(pose_filter(rod, walk.camera, truth[0], tracked=["swing"]), KEY, scenes)
    )()
    assert np.abs(result.mean - truth).max() < 0.04 and (result.sd[:, :3] == 0).all()
    with pytest.raises(jt.InputError, match="floor cue needs"):
        jax.eval_shape(pose_filter(rod, walk.camera, truth[0], cues=["floor"]).init, KEY, Scene())


def test_the_plain_models_likelihood_is_a_density_of_the_keypoints(walk):
    model = pose_model(
        walk.body, walk.camera, walk.poses[0], cues=["keypoints"], motion=jt.motion.SecondOrder()
    )
    nose, grid = np.asarray(walk.camera.project(walk.joints[0, 0])), np.arange(-60, 60, 0.5, np.float32)

    def density(offset):
        keypoints = jnp.zeros((21, 3)).at[0].set(jnp.append(nose + offset, 1))
        return jnp.exp(model.log_likelihood(jt.motion.Moving(walk.poses[0], 0), Scene(keypoints=keypoints)))

    offsets = np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2)
    assert jax.jit(jax.vmap(density))(offsets).sum() * 0.25 == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("corner", [(100.3, 40.6), (-90.2, 250.0), (400.0, 30.0)])
@pytest.mark.parametrize("side", [90.0, 333.0])
def test_the_device_crops_as_the_host_does(corner, side):
    u, v = np.meshgrid(np.arange(500), np.arange(400))
    image = np.dstack([u // 2, v // 2, 127 + 120 * np.sin(u / 9 + v / 14)]).astype(np.uint8)
    window, size = Window(np.float32(corner), np.float32(side)), np.float32([500, 400])
    resampled = jax.jit(Window.resampled)(window, np.float32(image.transpose(2, 0, 1)), size)
    difference = np.abs(resampled - crop(image, window).transpose(2, 0, 1)) * window.valid(size)
    assert difference.max() < 6 and difference.mean() < 0.6


def test_bad_arguments_and_scenes_are_named(walk, video, markers):
    given = walk.body, walk.camera, walk.poses[0]
    for changes, cause in [
        ({"cues": ["edge"]}, "one of foreground"),
        ({"method": "kalman"}, "no filter called 'kalman'"),
        ({"method": 3}, "function from a Model"),
        ({"motion": "gait"}, "must be a jaxtrack.motion.Motion"),
        ({"tracked": ["tail"]}, "'tail'"),
        ({"spread": np.ones(5)}, "spread"),
    ]:
        with pytest.raises(jt.InputError, match=cause):
            pose_filter(*given, **changes)
    with pytest.raises(jt.InputError, match=r"pose of shape \(32,\), not a Start3D"):
        pose_filter(walk.body, walk.camera, walk.start)

    follow = pose_filter(*given, motion=jt.motion.SecondOrder())
    for scene, cause in [
        (Scene(video.image[0].transpose(1, 2, 0)), "1 or 3, height, width"),
        (Scene(video.image[0, :, ::2, ::2]), r"\(320, 180\) pixels"),
        (Scene(keypoints=markers.keypoints[0, :17]), r"\(21, 3\)"),
        (Scene(), "none was given"),
        (video.image[0], "through jaxtrack.cues.Scene"),
    ]:
        with pytest.raises(jt.InputError, match=cause):
            jax.eval_shape(follow.init, KEY, scene)
    model = pose_model(*given, cues=["floor"], motion=jt.motion.SecondOrder())
    with pytest.raises(jt.InputError, match="Floor remembers"):
        jax.eval_shape(model.log_likelihood, model.initial.mean, Scene())
