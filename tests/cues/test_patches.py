import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from jaxtrack.body import Body
from jaxtrack.cues import Patches, Scene
from jaxtrack.cues._patches import Appearance
from jaxtrack.vision import Camera

TEXTURE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(3, 160, 160)), (0, 1.5, 1.5))
TEXTURE = np.clip(0.5 + TEXTURE, 0, 1).astype(np.float32)


def test_em_tells_stable_wandering_and_lost_pixels_apart():
    random = np.random.default_rng(1)
    colours = random.uniform(size=(120, 3, 3, 20))
    colours[:, :, 0] = 0.4 + random.normal(0, 0.02, (120, 3, 20))
    colours[:, :, 1] = 0.5 + 0.45 * np.sin(np.arange(120) / 7)[:, None, None] * np.ones((3, 20))

    @jax.jit
    def learn(colours):
        def step(appearance, seen):
            return appearance.learned(seen, jnp.float32(0.05)), None

        return jax.lax.scan(step, Appearance.fresh(colours[0]), colours[1:])[0]

    learned = learn(jnp.float32(colours))
    wandering, stable, lost = np.mean(learned.mixing, axis=-1)
    assert stable[0] > 0.7 and wandering[1] > 0.7 and lost[2] > 0.7
    # An average over about 39 frames, which is (2 - rate) / rate.
    np.testing.assert_allclose(learned.mean[:, 0], 0.4, atol=5 * 0.02 / np.sqrt(39))


def test_patches_follow_a_moving_texture_and_pull_the_pose_after_it():
    body, cue = Body.human(), Patches()
    camera = Camera((160, 160), (300, 300), (80, 80), [[1, 0, 0], [0, 0, -1], [0, 1, 0]], (0, 0.85, 4))
    pose = body.pose(root_z=0.92, heading=-1.57, left_shoulder_abduction=0.4, right_shoulder_abduction=0.4)
    shift = np.array([2.4, -1.0])
    moved = ndimage.shift(TEXTURE, (0, *shift[::-1]), mode="nearest")
    moved[:, 60:64] = 0  # something passes in front
    offsets = np.linspace(-0.06, 0.06, 61, dtype=np.float32)

    @jax.jit
    def follow(first, second):
        view = body.view(pose, camera)
        memory = cue.init(Scene(first), view)
        prepared = cue.prepare(memory, Scene(second), view)
        values = jax.vmap(lambda x: cue.log_likelihood(body.view(pose.at[0].set(x), camera), prepared))(
            offsets
        )
        return values, prepared.trust, cue.update(memory, prepared, Scene(second), view).offsets

    values, trust, found = jax.device_get(follow(TEXTURE, moved))
    assert abs(offsets[np.argmax(values)] * 300 / 4 - shift[0]) < 0.5
    assert np.sum(trust > 0.5) >= 20
    # The search is over whole pixels.
    np.testing.assert_allclose(np.median(found[trust > 0.5], axis=0), shift, atol=0.5)
