"""Fitted models as NumPy archives that carry their kind and a format version."""

import zipfile
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxtrack._errors import InputError

FORMAT_VERSION = 1
_LARGEST = 2**31  # bytes, unpacked


def write_arrays(file: IO[bytes], kind: str, arrays: Mapping[str, Any]) -> None:
    """Write `arrays` to an open file as a model of the given kind."""
    content: dict[str, Any] = {name: np.asarray(value) for name, value in arrays.items()}
    np.savez_compressed(file, kind=kind, format_version=FORMAT_VERSION, allow_pickle=False, **content)


def read_arrays(path: str | Path, kind: str, required: Iterable[str] = ()) -> dict[str, np.ndarray]:
    """Read what `write_arrays` wrote, refusing another kind, a newer format or a missing array."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > _LARGEST:
            raise ValueError(f"it unpacks to {size} bytes, and the limit is {_LARGEST}")
        with np.load(path, allow_pickle=False) as content:
            arrays = dict(content)
        found, version = str(arrays.pop("kind")), int(arrays.pop("format_version"))
    except Exception as error:  # zipfile, zlib and NumPy each fail in their own way
        raise InputError(f"{path}: not a readable jaxtrack model ({error})") from error
    if found != kind:
        raise InputError(f"{path}: holds a model of kind {found!r}, not {kind!r}")
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: format version {version} needs a newer jaxtrack")
    if missing := sorted(set(required) - set(arrays)):
        raise InputError(f"{path}: lacks the arrays {', '.join(missing)}")
    return arrays


def read_shipped(kind: str) -> dict[str, np.ndarray]:
    """Read the model of this kind that ships in `jaxtrack/fitted`."""
    with resources.as_file(resources.files("jaxtrack") / "fitted" / f"{kind}.npz") as path:
        return read_arrays(path, kind)
