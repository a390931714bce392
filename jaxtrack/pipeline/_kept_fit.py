"""The fit of the whole clip, kept in the output folder until its run is complete."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax.numpy as jnp

import jaxtrack
from jaxtrack._archive import read_arrays
from jaxtrack._errors import InputError
from jaxtrack.body import Body
from jaxtrack.io.runs import describe_camera
from jaxtrack.pipeline._inputs import checksum
from jaxtrack.pipeline._kept import DETECTIONS, discard, keep
from jaxtrack.tracker import ClipFit, Fitted
from jaxtrack.vision import Camera

_KIND, _PATH = "clip fit", Path(DETECTIONS, "fit.npz")
_ARRAYS = ("key", "facts", "dimensions", "times", "joined", *Fitted._fields)


def _stored(fit: ClipFit) -> dict[str, Any]:
    facts = {name: getattr(fit, name) for name in ("offsets", "estimated", "floor", "notes")}
    facts["camera"] = describe_camera(fit.camera)
    arrays = {
        "dimensions": fit.body.dimensions,
        "times": fit.times,
        "joined": fit.joined,
        **fit.frames._asdict(),
    }
    return arrays | {"facts": json.dumps(facts, default=float)}


def _restored(kept: dict[str, Any]) -> ClipFit:
    facts = json.loads(str(kept["facts"]))
    return ClipFit(
        Body(jnp.asarray(kept["dimensions"])),
        Camera(**facts["camera"]),
        kept["times"],
        Fitted(*(kept[name] for name in Fitted._fields)),
        kept["joined"],
        facts["offsets"],
        {name: tuple(figure) for name, figure in facts["estimated"].items()},
        facts["floor"],
        tuple(facts["notes"]),
    )


def kept_fit(folder: Path, arguments: dict[str, Any], fit: Callable[..., ClipFit]) -> ClipFit:
    """`fit(**arguments)` without its draws, unless an unfinished run in this folder has done just that."""
    key = repr([jaxtrack.__version__, *((name, checksum(value)) for name, value in arguments.items())])
    with suppress(InputError):  # a missing or damaged one is made again
        if (kept := read_arrays(folder / _PATH, _KIND, _ARRAYS))["key"] == key:
            return _restored(kept)
    made = _stored(fit(**arguments))
    with suppress(OSError):  # it only saves time, and the results report a full disk
        keep(folder / _PATH, _KIND, made | {"key": key})
    return _restored(made)


def discard_fit(folder: Path) -> None:
    """Remove it, if it is there."""
    discard(folder / _PATH)
