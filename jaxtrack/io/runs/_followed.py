"""The keypoints of the person whom a run followed, before any correction, for `jaxtrack mark`."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxtrack._archive import read_arrays, write_arrays
from jaxtrack._errors import InputError
from jaxtrack._writing import replacing
from jaxtrack.io.keypoints import Keypoints

FOLLOWED, _KIND = "followed.npz", "followed keypoints"


class Followed(NamedTuple):
    """Each view's keypoints and its frames' times, and the person's number under `--person all`."""

    keypoints: list[Keypoints]
    times: list[np.ndarray]
    person: int | None


def write_followed(folder: Path, followed: Followed) -> None:
    """Write or replace the archive."""
    arrays = {"views": len(followed.keypoints), "person": -1 if followed.person is None else followed.person}
    for view, (own, times) in enumerate(zip(followed.keypoints, followed.times, strict=True)):
        arrays |= {f"frames{view}": own.frames, f"points{view}": own.points, f"times{view}": times}  # type: ignore[dict-item]
    with replacing(folder / FOLLOWED) as partial, partial.open("wb") as file:
        write_arrays(file, _KIND, arrays)


def read_followed(folder: Path) -> Followed:
    """What `write_followed` wrote."""
    if not (path := folder / FOLLOWED).exists():
        raise InputError(
            f"{folder}: holds no keypoints to correct; track it again with --overwrite, and with the "
            "detector or --keypoints"
        )
    lead = read_arrays(path, _KIND, ("views", "person"))
    views = range(int(lead["views"]))
    kept = read_arrays(
        path, _KIND, [f"{name}{view}" for name in ("frames", "points", "times") for view in views]
    )
    return Followed(
        [Keypoints(kept[f"frames{view}"], kept[f"points{view}"]) for view in views],
        [kept[f"times{view}"] for view in views],
        None if lead["person"] < 0 else int(lead["person"]),
    )
