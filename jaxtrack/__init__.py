"""Functional Bayesian filtering in JAX, and a 3D people tracker built on it.

Everything in `jaxtrack.inference` is also available here. Names load on first use, so that
importing the package, or asking the command for help, costs nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxtrack._errors import InputError as InputError

if TYPE_CHECKING:
    from jaxtrack.inference import *  # noqa: F403

__version__ = "0.3.0"

_PACKAGES = (
    "body",
    "cues",
    "detect",
    "exemplars",
    "inference",
    "io",
    "lifting",
    "measure",
    "motion",
    "pipeline",
    "tracker",
    "vision",
    "viz",
)
_FROM_IO = ("Run", "demo", "load", "track")


def _public_names() -> list[str]:
    return sorted(["InputError", *_PACKAGES, *_FROM_IO, *__getattr__("inference").__all__])


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return _public_names()
    if name in _PACKAGES:
        return importlib.import_module(f"jaxtrack.{name}")
    if not name.startswith("_") and name != "cli":
        package = __getattr__("io" if name in _FROM_IO else "inference")
        if name in package.__all__:
            return getattr(package, name)
    raise AttributeError(f"module 'jaxtrack' has no attribute {name!r}")


def __dir__() -> list[str]:
    return _public_names()
