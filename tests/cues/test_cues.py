import dataclasses
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrack import InputError, cues
from jaxtrack.body import JOINTS, Body
from jaxtrack.cues import Scene, _coverage
from jaxtrack.tracker import synthetic_walk
from jaxtrack.tracker._crop import crop
from jaxtrack.tracker._window import SIZE, Window

view_of = jax.jit(Body.view)


@pytest.fixture(scope="module")
def walk():
    """Frames 0 and 1 of the rendered walk in one crop, with the true background and keypoints."""
    clip = synthetic_walk(70)
    images = [frame.images[0] for frame in clip.frames]
    window = Window.around(np.asarray(clip.camera.project(clip.joints[0]), float), 205, np.array([640, 360]))
    camera = clip.camera.cropped(window.corner, SIZE / window.side, (SIZE, SIZE))
    first, second, empty = (np.float32(crop(images[i], window).transpose(2, 0, 1) / 255) for i in (0, 1, -1))
    background = np.concatenate([empty, np.ones_like(empty[:1])])
    keypoints = np.float32(np.column_stack([camera.project(clip.joints[1]), np.ones(len(JOINTS))]))
    return (
        clip.body,
        camera,
        clip.poses[:2],
        [Scene(image, None, background, keypoints) for image in (first, second)],
    )


@jax.jit
def prepare(cue, body, camera, poses, scenes):
    return cue.prepare(
        cue.init(scenes[0], body.view(poses[0], camera)), scenes[1], body.view(poses[1], camera)
    )


@jax.jit
def likelihood(cue, prepared, body, camera, pose):
    return cue.log_likelihood(body.view(pose, camera), prepared)


def nudged(body, pose, **changes):
    return pose + np.asarray(body.pose(**changes))


SEEING = [
    cues.Edges(),
    cues.BrightnessConstancy(),
    cues.Template(grey=True),
    cues.Foreground(),
    cues.Keypoints(),
]


@pytest.mark.parametrize("cue", SEEING, ids=lambda cue: type(cue).__name__)
def test_a_cue_prefers_the_true_pose(walk, cue):
    body, camera, poses, _ = walk
    prepared = prepare(cue, *walk)
    best = likelihood(cue, prepared, body, camera, poses[1])
    for (name, size), sign in itertools.product(
        [("root_x", 0.05), ("root_z", 0.06), ("right_hip_flexion", 0.25)], (1, -1)
    ):
        assert (
            likelihood(cue, prepared, body, camera, nudged(body, poses[1], **{name: sign * size}))
            < best - 0.5
        )


@pytest.mark.slow
def test_gradients_in_pose_dimensions_and_camera_match_finite_differences(walk):
    body, camera, poses, _ = walk
    chosen = [
        cues.Edges(tuned=False, hold_occlusion=False),
        *SEEING[1:],
        cues.Floor(),
        cues.Collisions(),
        cues.Posture(),
    ]
    prepared = [prepare(cue, *walk) for cue in chosen]
    direction = np.float32(np.random.default_rng(0).normal(size=32))

    crossed = nudged(body, poses[1], root_x=0.02, left_shoulder_flexion=0.3, left_shoulder_abduction=-0.45)

    @jax.jit
    def values(amounts):
        sized = Body(body.dimensions * (1 + amounts[1]))
        lens = eqx.tree_at(lambda c: c.focal, camera, camera.focal * (1 + 0.2 * amounts[2]))
        view = sized.view(crossed + amounts[0] * direction, lens)
        return jnp.array([cue.log_likelihood(view, own) for cue, own in zip(chosen, prepared, strict=True)])

    slopes, steps = np.asarray(jax.jit(jax.jacfwd(values))(jnp.zeros(3))), 2e-4 * np.eye(3, dtype=np.float32)
    differences = np.array([(values(step) - values(-step)) / 4e-4 for step in steps]).T
    assert (np.abs(slopes[:, 0]) > 0.5).all()
    # Bilinear samples have kinks, which a few cross within the step.
    assert (np.abs(slopes - differences) < 0.03 * np.linalg.norm(slopes, axis=1, keepdims=True)).all()


def test_the_foreground_gradient_written_by_hand_is_that_of_autodiff(walk):
    body, camera, poses, _ = walk
    tiles = prepare(cues.Foreground(), *walk).tiles
    shapes = _coverage._shapes(view_of(body, poses[0], camera).outline)
    both = jax.jit(jax.grad(_coverage._value_and_gradient, has_aux=True))
    np.testing.assert_allclose(*both(shapes, tiles), rtol=1e-3, atol=1e-3)


def test_a_limb_judged_alone_changes_the_foreground_as_the_whole_cue_does(walk):
    body, camera, poses, _ = walk
    cue, first = cues.Foreground(), [part.name for part in body.skeleton.parts].index("right_thigh")
    prepared = prepare(cue, *walk)
    alone = cue._of_limb(view_of(body, poses[1], camera).outline, prepared, first, 3)
    moved = [nudged(body, poses[1], right_hip_flexion=angle) for angle in (0.0, -0.2, -0.1, 0.1, 0.2)]
    whole = np.array([likelihood(cue, prepared, body, camera, pose) for pose in moved])
    found = np.array([alone(view_of(body, pose, camera).outline) for pose in moved])
    assert (whole[1:] < whole[0] - 3).all()
    np.testing.assert_allclose(found - found[0], whole - whole[0], rtol=0.15)


def test_two_legs_on_one_leave_foreground_unexplained(walk):
    body, camera, poses, _ = walk
    cue, merged = cues.Foreground(), poses[1].copy()
    for joint in ("hip_flexion", "knee_flexion"):
        merged[body.dofs.index(f"left_{joint}")] = merged[body.dofs.index(f"right_{joint}")]
    prepared = prepare(cue, *walk)
    assert (
        likelihood(cue, prepared, body, camera, merged)
        < likelihood(cue, prepared, body, camera, poses[1]) - 10
    )


def test_a_background_that_no_longer_matches_is_ignored(walk):
    body, camera, poses, scenes = walk

    def with_background(change):
        changed = [dataclasses.replace(scene, background=change(scene.background)) for scene in scenes]
        return prepare(cues.Foreground(), body, camera, poses, changed).background

    unknown = with_background(lambda planes: planes * np.float32([1, 1, 1, 0])[:, None, None])
    np.testing.assert_allclose(
        with_background(lambda planes: np.roll(planes, 25, axis=2)), unknown, atol=1e-6
    )


def test_keypoints_survive_swaps_outliers_and_gaps(walk):
    body, camera, poses, scenes = walk
    cue, legs = cues.Keypoints(), np.arange(JOINTS.index("left_knee"), len(JOINTS))

    def at_truth(keypoints):
        prepared = prepare(
            cue, body, camera, poses, [scenes[0], dataclasses.replace(scenes[1], keypoints=keypoints)]
        )
        return float(likelihood(cue, prepared, body, camera, poses[1]))

    clean = scenes[1].keypoints
    swapped, wild, missing = clean.copy(), clean.copy(), clean.copy()
    swapped[legs] = clean[legs.reshape(-1, 2)[:, ::-1].ravel()]
    wild[9, 0], missing[9] = 1e4, np.nan
    assert at_truth(swapped) - at_truth(clean) == pytest.approx(np.log(0.01 / 0.99), abs=0.01)
    assert at_truth(wild) > at_truth(clean) - 55  # a Gaussian would charge ten million
    assert at_truth(missing) == pytest.approx(at_truth(clean), abs=0.01)


def test_the_floor_holds_feet_but_allows_a_jump(walk):
    body, camera, _, scenes = walk
    standing = np.asarray(
        body.pose(root_z=float(sum(body.dimension(n) for n in ("thigh", "shank", "ankle_height"))))
    )
    cue = cues.Floor()
    prepared = prepare(cue, body, camera, [standing] * 2, scenes)

    def cost(**changes):
        return likelihood(cue, prepared, body, camera, standing) - likelihood(
            cue, prepared, body, camera, nudged(body, standing, **changes)
        )

    assert abs(prepared.level) < 1e-5
    assert cost(root_x=0.02) > 3
    assert cost(root_z=-0.1) > cost(root_z=0.1) + 10
    assert cost(root_z=1.0) < cost(root_z=0.1) + 1


def test_collisions_and_limits_charge_only_when_broken(walk):
    body, camera, *_ = walk
    apart = body.pose(left_shoulder_abduction=0.2, right_shoulder_abduction=0.2)
    for cue, change in (
        (cues.Collisions(), {"left_hip_abduction": -0.25}),
        (cues.JointLimits(), {"left_knee_flexion": -0.4}),
    ):
        assert likelihood(cue, None, body, camera, apart) == 0
        assert likelihood(cue, None, body, camera, nudged(body, apart, **change)) < -10


def test_a_new_parameter_value_does_not_retrace(walk):
    body, camera, poses, _ = walk
    prepared = prepare(cues.Foreground(), *walk)
    once = likelihood(cues.Foreground(weight=0.1), prepared, body, camera, poses[1])
    compiled = likelihood._cache_size()
    assert likelihood(cues.Foreground(weight=0.2), prepared, body, camera, poses[1]) == pytest.approx(
        2 * once
    )
    assert likelihood._cache_size() == compiled


def test_a_missing_input_is_named(walk):
    body, camera, poses, _ = walk
    with pytest.raises(InputError, match="needs an image"):
        prepare(cues.Edges(), body, camera, poses, [Scene(), Scene()])
    with pytest.raises(InputError, match="no camera"):
        cues.Edges().prepare(None, walk[3][0], view_of(body, poses[0]))


@pytest.mark.slow
@pytest.mark.parametrize("tuned", [True, False])
def test_the_edge_likelihood_has_a_gradient_in_the_image(walk, tuned):
    body, camera, poses, scenes = walk
    cue, view = cues.Edges(tuned=tuned), view_of(body, poses[0], camera)
    both = jax.jit(
        jax.value_and_grad(lambda im: cue.log_likelihood(view, cue.prepare(None, Scene(im), view)))
    )
    image = scenes[0].image
    gradient = both(image)[1]
    step = 1e-3 * gradient / np.linalg.norm(gradient)
    difference = (both(image + step)[0] - both(image - step)[0]) / 2
    assert float(difference) == pytest.approx(float(np.sum(gradient * step)), rel=0.03) and difference > 1e-3
    # A flat image has no phase, which must not make its gradient huge.
    assert np.abs(both(0 * image)[1]).max() < np.abs(gradient).max()


@pytest.mark.slow
def test_a_limb_on_the_background_learns_no_colours_there_and_leaves_the_person_bare(walk):
    body, camera, poses, scenes = walk
    astray = view_of(body, nudged(body, poses[0], left_hip_flexion=0.8, left_knee_flexion=-0.2), camera)
    shank = [part.name for part in body.skeleton.parts].index("left_shank")
    learn = jax.jit(lambda view: cues.BrightnessConstancy().init(scenes[0], view)[2][:, shank].mean())
    assert learn(astray) < 0.1 * learn(view_of(body, poses[0], camera))

    cover = jax.jit(lambda view, prepared: cues.Foreground().coverage(view, prepared))
    prepared = prepare(cues.Foreground(), *walk)
    right, wrong = cover(view_of(body, poses[1], camera), prepared), cover(astray, prepared)
    assert right.agreeing[shank] > 0.8 * right.seen[shank] and right.bare < 0.01
    assert wrong.bare > 0.04
