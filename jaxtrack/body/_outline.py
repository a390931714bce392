"""The image of each part: a tapered strip with elliptical ends, and which parts hide which."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack.vision import Camera

_DEPTH_SOFTNESS = 0.03  # metres over which one part passes behind another
_EDGE_SOFTNESS = 0.12  # share of a part's half-width over which its outline fades


class Solids(eqx.Module):
    """The parts in the world. Axes of length 2 run over a part's start and end.

    Attributes:
        ends: the ends of each part's axis, in metres.
        axes: unit vectors (second axis) along each part's depth, width and length.
        radii: half-widths, in metres.
        shape: semi-axes in depth, width and length (the bulge of the ends), as shares of `radii`.
    """

    ends: Float[Array, "3 2 parts"]
    axes: Float[Array, "3 3 parts"]
    radii: Float[Array, "2 parts"]
    shape: Float[Array, "3 parts"]


class Outline(eqx.Module):
    """The parts in one camera's image, in pixels. The first axis of a 2D vector holds (u, v).

    Attributes:
        start: the start of each part's axis.
        end: its end.
        direction: the unit vector from start to end.
        length: the distance from start to end.
        half_widths: half the width of the outline at the start and at the end.
        bulge: how far the rounded ends reach along the axis, as a share of the half-width.
        section: images of the part's three semi-axes (second axis), as shares of `scales`.
        scales: the part's radius at the start and at the end, in pixels.
        depths: distance of the start and the end along the optical axis, in metres.
        facing: components, along the part's three axes, of the unit vector towards the camera.
    """

    start: Float[Array, "2 parts"]
    end: Float[Array, "2 parts"]
    direction: Float[Array, "2 parts"]
    length: Float[Array, "parts"]
    half_widths: Float[Array, "2 parts"]
    bulge: Float[Array, "parts"]
    section: Float[Array, "2 3 parts"]
    scales: Float[Array, "2 parts"]
    depths: Float[Array, "2 parts"]
    facing: Float[Array, "3 parts"]

    @property
    def normal(self) -> Float[Array, "2 parts"]:
        """The unit vector across each part."""
        return jnp.stack([-self.direction[1], self.direction[0]])

    def boundary(self, count: int = 9) -> Float[Array, "parts points 2"]:
        """Each part's outline as a polygon with `count` corners on each rounded end."""
        angle = np.linspace(-np.pi / 2, np.pi / 2, count, dtype=np.float32)[:, None, None]
        arc = np.cos(angle) * (self.direction * self.bulge[None])[None] + np.sin(angle) * self.normal[None]
        near, far = self.half_widths[:, None, None]
        return jnp.concatenate([self.end[None] + far * arc, self.start[None] - near * arc]).transpose(2, 0, 1)

    def locate(self, points: Float[Array, "2 n"]) -> tuple[Float[Array, "parts n"], Float[Array, "parts n"]]:
        """Each point's squared distance from each part's axis, 1 on its outline, and its place along it."""
        u, v = points[:, None] - self.start[..., None]
        along_u, along_v = self.direction[..., None]
        length, (near, far) = self.length[:, None], self.half_widths[..., None]
        along, across = u * along_u + v * along_v, v * along_u - u * along_v
        share = jnp.clip(along / length, 0, 1)
        beyond = (along - share * length) / self.bulge[:, None]
        return (across**2 + beyond**2) / (near + share * (far - near)) ** 2, share

    def depth_at(self, share: Float[Array, "parts n"]) -> Float[Array, "parts n"]:
        """The depth of each part's axis, at a share of the way from its start to its end."""
        near, far = self.depths[..., None]
        return near + share * (far - near)

    def covers(self, points: Float[Array, "2 n"]) -> tuple[Float[Array, "parts n"], Float[Array, "parts n"]]:
        """How surely each part covers each point, from 0 to 1, and the depth of its axis there."""
        distance, share = self.locate(points)
        return jax.nn.sigmoid((1 - distance) / (2 * _EDGE_SOFTNESS)), self.depth_at(share)

    def visibility(
        self, points: Float[Array, "2 k parts"], share: Float[Array, "k parts"], margin: float = 0.0
    ) -> Float[Array, "k parts"]:
        """How surely points on the parts are not hidden by other parts: smooth, from 0 to 1.

        Args:
            points: `k` pixels on each part.
            share: how far along its part each lies.
            margin: metres by which a part further away still hides a point. An outline that lies
                on a neighbour at much the same depth, as at a hip, leaves no edge in the image.
        """
        count = self.length.shape[0]
        inside, depths = self.covers(points.reshape(2, -1))
        own = self.depth_at(share.T).T.reshape(1, -1)
        others = np.tile(1 - np.eye(count, dtype=np.float32), share.shape[0])
        hidden = others * inside * jax.nn.sigmoid((own + margin - depths) / _DEPTH_SOFTNESS)
        return jnp.exp(jnp.sum(jnp.log1p(-0.9999 * hidden), axis=0)).reshape(share.shape)


def project(solids: Solids, camera: Camera) -> Outline:
    """The outlines of solids: their axes under the full camera, their widths under weak perspective."""
    count = solids.radii.shape[1]
    world = jnp.concatenate([solids.ends, solids.axes], axis=1).reshape(3, -1)
    local = jnp.matmul(camera.rotation, world, precision="highest").reshape(3, 5, count)
    ends, axes = jnp.split(local, [2], axis=1)
    ends += camera.translation[:, None, None]
    start, end = jnp.unstack(camera.to_pixels(ends.transpose(1, 2, 0)).transpose(0, 2, 1))
    depths, middle = jnp.maximum(ends[2], 0.05), ends.sum(1)
    slope = middle[:2] / depths.sum(0)[None]
    flat, deep = jnp.split(axes, [2])
    images = (flat - slope[:, None] * deep) * solids.shape[None]
    # A nudge along the part's own axis gives a sphere, whose ends coincide, a direction.
    span = end - start + 1e-2 * images[:, 2]
    length = jnp.sqrt(jnp.sum(span**2, axis=0) + 1e-8)
    direction = span / length[None]
    (image_u, image_v), (along_u, along_v) = jnp.unstack(images), jnp.unstack(direction[:, None])
    turned = jnp.stack([image_u * along_u + image_v * along_v, image_v * along_u - image_u * along_v])
    reach, width = jnp.unstack(jnp.sqrt(jnp.sum(turned**2, axis=1) + 1e-6))
    scales = solids.radii * jnp.mean(camera.focal) / depths
    return Outline(
        start=start,
        end=end,
        direction=direction,
        length=length,
        half_widths=scales * width[None],
        bulge=reach / width,
        section=images,
        scales=scales,
        depths=depths,
        facing=-jnp.sum(axes * middle[:, None], axis=0) / jnp.linalg.norm(middle, axis=0, keepdims=True),
    )
