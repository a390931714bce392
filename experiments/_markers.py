"""Choo and Fleet's (2001) marker tracker: 17 body points seen by one camera, at their noise levels."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import jaxtrack as jt
from jaxtrack.body import DOF_SUBSETS, JOINTS, Body

MARKERS = (
    "nose",
    *(
        f"{side}_{joint}"
        for joint in ("ear", "shoulder", "elbow", "wrist", "hip", "knee", "ankle", "big_toe")
        for side in ("left", "right")
    ),
)
MARKER_SD = 0.003  # In focal lengths: 3% of the spine's image at the camera's distance.
TRANSLATION_SD = 0.015  # Metres a frame.
ANGLE_SD = 0.15  # Radians a frame.
CAMERA = (0.0, -5.0, 1.0)  # Metres. It looks along the world's y axis.


class Markers(eqx.Module):
    """The markers' image positions given the tracked part of a pose: (18) in the paper."""

    body: Body
    held: Float[Array, " dofs"]
    camera: Float[Array, "3"]
    tracked: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, state: Float[Array, " tracked"]) -> jt.Normal:
        pose = self.held.at[np.array(self.tracked)].set(state)
        points = self.body.joints(pose)[np.array([JOINTS.index(name) for name in MARKERS])] - self.camera
        return jt.Normal(points[:, ::2] / points[:, 1:2], MARKER_SD)


def marker_model(
    body: Body,
    previous: Float[Array, " dofs"],
    dofs: tuple[str, ...] = DOF_SUBSETS["full-body"],
    camera: tuple[float, float, float] = CAMERA,
) -> jt.Model:
    """A random walk of `dofs` from the pose of the frame before. The rest are held at that pose."""
    tracked = tuple(body.dofs.index(name) for name in dofs)
    sd = jnp.array([TRANSLATION_SD if index < 3 else ANGLE_SD for index in tracked])
    markers = Markers(body, previous, jnp.array(camera), tracked)
    return jt.Model(jt.Normal(previous[np.array(tracked)], sd), jt.Brownian(sd), jt.Emission(markers))


def stride(key: PRNGKeyArray) -> tuple[jt.Model, Float[Array, "17 2"]]:
    """The 28-dimensional model for a walker in mid-stride, and markers simulated from it for one frame."""
    body = Body.human()
    angles = {
        "hip_flexion": (0.45, -0.25),
        "knee_flexion": (0.2, 0.6),
        "shoulder_flexion": (-0.3, 0.4),
        "elbow_flexion": (0.4, 0.9),
    }
    values = {
        f"{side}_{name}": pair[i] for name, pair in angles.items() for i, side in enumerate(("left", "right"))
    }
    model = marker_model(body, body.pose(root_z=0.9, heading=-0.6, **values))
    return model, jax.tree.map(lambda rows: rows[0], jt.simulate(model, key, 1)[1])
