"""Whether a smoother's or a sampler's answer can be believed, and what to do if it cannot."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from jaxtrack.inference._health import is_readable


class Check(NamedTuple):
    """Whether one thing went wrong, and its "cause; remedy", in which `{}` formats the figure behind that."""

    flag: ArrayLike
    message: str
    figure: ArrayLike = 0


class DrawHealth(eqx.Module):
    """What went wrong in a smoother or a sampler, if anything. It is data, so it survives `jit` and `vmap`.

    Attributes:
        flags: by name, whether each thing that this method checks went wrong.
        figures: by the same names, the number that each check judged.
    """

    flags: dict[str, Bool[Array, "..."]]
    figures: dict[str, Array]
    _messages: tuple[tuple[str, str], ...] = eqx.field(static=True)

    def __init__(self, **checks: Check) -> None:
        self.flags = {name: jnp.asarray(check.flag, bool) for name, check in checks.items()}
        self.figures = {name: jnp.asarray(check.figure) for name, check in checks.items()}
        self._messages = tuple((name, check.message) for name, check in checks.items())

    @property
    def ok(self) -> Bool[Array, "..."]:
        """Whether no flag is set."""
        return ~sum(self.flags.values(), jnp.array(False))

    def problems(self) -> list[str]:
        """A sentence for each kind of trouble, with its remedy. Of a batch, it describes the first case."""
        found = []
        for name, message in self._messages:
            if len(places := np.argwhere(np.asarray(self.flags[name]))):
                figure = np.asarray(self.figures[name])[tuple(places[0])].item()
                found.append(f"{message.format(figure)} (health.flags[{name!r}])")
        return found

    def __repr__(self) -> str:
        if not is_readable(self):
            return "DrawHealth(not yet known)"
        return f"DrawHealth({'; '.join(self.problems()) or 'ok'})"


def warn_of_health(name: str, result: Any) -> None:
    """Of each problem in `result.health`, from the function of this name that a user called."""
    if is_readable(result.health):
        for problem in result.health.problems():
            warnings.warn(f"{name}: {problem}", RuntimeWarning, stacklevel=3)
