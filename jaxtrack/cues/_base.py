"""What the tracker asks of a cue, and what it gives one."""

import abc
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from jaxtrack._errors import InputError
from jaxtrack.body import View
from jaxtrack.vision import Camera


class Hint(NamedTuple):
    """Another estimate of a frame's pose, for the `Guide` cue.

    Attributes:
        sight: the unit vector from the camera to the person.
        weight: 1, or 0 in a frame that has no such estimate.
    """

    pose: Float[Array, "dofs"]
    joints: Float[Array, "joints 3"]
    sight: Float[Array, "3"]
    weight: Float[Array, ""]


class Scene(eqx.Module):
    """What a camera saw in one frame.

    `pose_filter` observes whole frames, with a first axis over the cameras if there are several. It gives a
    cue one camera's crop, in which the body is about 125 pixels tall; the cues' defaults suit that.

    Pad several cameras' smaller images at the right and the bottom. Whole frames may also be uint8.

    Attributes:
        image: colour or grey planes in [0, 1].
        valid: 1 where the crop lies within the source image, 0 beyond it.
        background: the empty scene's three planes, then a fourth with how sure each pixel is.
        keypoints: (u, v, confidence) for each of the skeleton's points; a human's are `body.JOINTS`.
        seconds: the time since the frame before.
        camera: this frame's camera, if it moves or zooms. It replaces the filter's own.
        hint: another estimate of the pose, in the world. It has no axis over the cameras.
    """

    image: Float[Array, "channels h w"] | None = None
    valid: Float[Array, "h w"] | None = None
    background: Float[Array, "4 h w"] | None = None
    keypoints: Float[Array, "joints 3"] | None = None
    seconds: Float[Array, ""] | float = 1 / 30
    camera: Camera | None = None
    hint: Hint | None = None

    @property
    def planes(self) -> Float[Array, "channels h w"]:
        """The image, or an error if there is none."""
        if self.image is None or self.image.ndim != 3 or len(self.image) not in (1, 3):
            found = None if self.image is None else self.image.shape
            raise InputError(f"this cue needs an image of shape (1 or 3, height, width), not {found}")
        return self.image


class Coverage(NamedTuple):
    """A pose held against the pixels that look like the person. Each is a share of the parts' whole area.

    Attributes:
        seen: where each part is in front and in view.
        agreeing: where it also looks as that part does.
        bare: what looks like the person, near the body, but lies under no part.
    """

    seen: Float[Array, "parts"]
    agreeing: Float[Array, "parts"]
    bare: Float[Array, ""]


class Cue(eqx.Module):
    """A log likelihood of a pose. Cues add.

    For each frame the tracker calls `prepare` once, `log_likelihood` many times, and then `update`.
    A cue that `needs` an image or keypoints runs once for each camera, with a memory for each.

    `init` makes the first memory, and `update` must keep its shapes. `support` and `coverage` say whether the
    estimate holds. A cue is a pytree, so new values of its fields do not compile again.
    """

    needs: ClassVar[Literal["image", "keypoints"] | None] = None

    def init(self, scene: Scene, view: View) -> PyTree:
        """What to remember from the first frame and the start pose."""
        return None

    def prepare(self, memory: PyTree, scene: Scene, view: View) -> PyTree:
        """The work that all poses share in this frame. `view` is of the predicted pose."""
        return memory

    @abc.abstractmethod
    def log_likelihood(self, view: View, prepared: PyTree) -> Float[Array, ""]:
        """Up to a constant, and differentiable in the view."""

    def log_constant(self, prepared: PyTree) -> Float[Array, ""] | float:
        """The constant that `log_likelihood` leaves out. The evidence needs it to judge the cue's noise."""
        return 0.0

    def update(self, memory: PyTree, prepared: PyTree, scene: Scene, view: View) -> PyTree:
        """The memory after this frame. `view` is of the estimated pose."""
        return memory

    def support(self, view: View, prepared: PyTree) -> Float[Array, ""] | None:
        """The share of this cue's evidence that agrees with the pose: NaN if it has none in this frame."""
        return None

    def coverage(self, view: View, prepared: PyTree) -> Coverage | None:
        """How well the parts cover the person, by evidence that earlier estimates have not shaped."""
        return None
