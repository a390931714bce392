"""What `Contours` and `ImageMotion` add to `Edges` and `BrightnessConstancy`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrack.body import Body
from jaxtrack.cues import Contours, ImageMotion, Scene
from jaxtrack.cues._edges import outline_samples
from jaxtrack.vision import Camera, blur

BODY = Body.human()
CAMERA = Camera((96, 96), (200, 200), (48, 48), np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]]), (0, 0, 4))
POSE = np.asarray(BODY.pose(root_z=0.05, heading=-1.5, left_shoulder_abduction=0.5, left_hip_abduction=0.2))
PIXEL = np.asarray(BODY.pose(root_x=4 / 200))  # moves the body one pixel to the right


@pytest.fixture(scope="module")
def outline():
    return jax.jit(Body.outlines)(BODY, POSE, CAMERA)


@pytest.mark.parametrize("samples", [1, 4, 8, 32])
def test_any_number_of_samples_lies_on_the_outline(outline, samples):
    points, _, _ = jax.jit(outline_samples, static_argnums=1)(outline, samples)
    head = [part.name for part in BODY.skeleton.parts].index("head")
    radii = np.linalg.norm(points[..., head] - outline.start[:, head, None], axis=0)
    np.testing.assert_allclose(radii, outline.half_widths[0, head], rtol=0.02)


@jax.jit
def profile(cue, image, shifts):
    prepared = cue.prepare(None, Scene(image), BODY.view(POSE, CAMERA))
    return jax.vmap(lambda shift: cue.log_likelihood(BODY.view(POSE + shift * PIXEL, CAMERA), prepared))(
        shifts
    )


@pytest.mark.slow
def test_contours_find_a_figure_that_differs_only_in_colour_and_discount_stripes(outline):
    v, u = np.mgrid[:96, :96].astype(np.float32)
    inside = outline.covers(jnp.stack([u.ravel(), v.ravel()]))[0].max(0).reshape(96, 96)
    image, shifts = np.float32([0.4 + 0.2 * inside, 0.6 - 0.2 * inside, 0.5 + 0 * u]), np.arange(-4.0, 5)
    found = profile(Contours(), image, shifts)
    assert shifts[found.argmax()] == 0 and np.ptp(found) > 50
    assert np.ptp(profile(Contours(), np.repeat(image.mean(0)[None], 3, 0), shifts)) < 1

    stripes = np.float32([0.5 + 0.3 * np.sign(np.sin(np.pi * (u + 0.5) / 3))] * 3)
    judged, plain = (
        profile(cue, image, shifts).max() - profile(cue, stripes, shifts).max()
        for cue in (Contours(), Contours(clutter=0.0))
    )
    assert judged > plain + 10 and judged > 0


@pytest.mark.slow
def test_each_particle_is_scored_on_its_own_step():
    texture = blur(jnp.asarray(np.random.default_rng(0).uniform(size=(1, 96, 96)), jnp.float32), 1.0)
    before, now, cue = Scene(texture), Scene(jnp.roll(texture, 2, axis=2)), ImageMotion()

    @jax.jit
    def scores(steps):
        view = BODY.view(POSE, CAMERA)
        first = cue.prepare(cue.init(before, view), before, view)
        second = cue.prepare(cue.update(first[0], first, before, view), now, view)

        def score(step):
            moved = BODY.view(POSE + step[1] * PIXEL, CAMERA)
            own = dataclasses.replace(moved, previous=POSE + step[0] * PIXEL)
            return (
                cue.log_likelihood(own, second),
                cue.log_likelihood(moved, second),
                cue.log_likelihood(own, first),
            )

        return jax.vmap(score)(steps)

    own, shared, first = np.array(scores(np.float32([[0, 2], [5, 7], [5, 2], [0, 0]])))
    # The image moved by two pixels. Any particle that did so matches, wherever it began.
    assert min(own[:2]) > max(own[2:]) + 10
    assert shared[2] == pytest.approx(own[0], abs=1e-3) and shared[1] < shared[2] - 10
    assert not first.any()
