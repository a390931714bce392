"""A pose that was estimated some other way, such as from the whole clip, holds what one image cannot show."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrack.body import View
from jaxtrack.cues._base import Cue, Hint, Scene

_HIDDEN = ("spine", "neck", "shrug", "ankle")  # angles that move the joints too little to be held by them


class Guide(Cue):
    """Normal noise about the joints of `Scene.hint`. It adds nothing in a frame that has none.

    It is firm along the line of sight, where images say nothing, and leaves them a say across it.
    The defaults were set on the clips of `experiments.accuracy_3d`.

    Attributes:
        across, along: standard deviations in metres, across the line of sight and along it.
        angle: in radians, for the spine, the neck, the shoulder girdle and the ankles.
    """

    across: Float[Array, ""] | float = 0.012
    along: Float[Array, ""] | float = 0.0065
    angle: Float[Array, ""] | float = 0.1

    def prepare(self, memory: None, scene: Scene, view: View) -> Hint | None:
        if scene.hint is not None:
            view.body.require_human("the guide cue")
        return scene.hint

    def log_likelihood(self, view: View, prepared: Hint | None) -> Float[Array, ""]:
        if prepared is None:
            return jnp.zeros(())
        apart = view.joints - prepared.joints
        depths = jnp.matmul(apart, prepared.sight, precision="highest")
        hidden = np.array([any(word in name for word in _HIDDEN) for name in view.body.dofs])
        squares = jnp.sum(apart**2) / self.across**2 + jnp.sum(depths**2) * (self.along**-2 - self.across**-2)
        return (
            -0.5
            * prepared.weight
            * (squares + jnp.sum(hidden * (view.pose - prepared.pose) ** 2) / self.angle**2)
        )
