"""Keypoints in HDF5: DeepLabCut's pandas tables, and SLEAP's analysis files."""

import json
import pickletools
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.io._text import LARGEST_FILE
from jaxtrack.io.keypoints._listing import FORMATS, Key, Listing
from jaxtrack.io.keypoints._tables import deeplabcut_columns, from_individuals

_SLEAP_AXES = ("track", "xy", "node", "frame")


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _array(group: Any, name: str) -> np.ndarray:
    """A data set that lies in this file and fits in memory."""
    if (
        type(group.get(name, getlink=True)).__name__ != "HardLink"
        or group[name].external
        or group[name].is_virtual
    ):
        raise ValueError(f"it has no data set {name!r} of its own")
    if group[name].nbytes > LARGEST_FILE:
        raise ValueError(f"{name!r} is larger than {LARGEST_FILE // 2**20} MB")
    return group[name][()]


def _labels(stored: bytes) -> list[tuple[str, ...]]:
    """The tuples of text in an attribute that PyTables pickled. Its codes are only listed, and never run."""
    labels: list[tuple[str, ...]] = []
    words: list[str] = []
    memory: dict[Any, str | None] = {}
    last = None
    for code, argument, _ in pickletools.genops(stored):
        if "PUT" in code.name or code.name == "MEMOIZE":
            memory[len(memory) if argument is None else argument] = last
            continue
        last = memory.get(argument) if "GET" in code.name else argument if isinstance(argument, str) else None
        if last is not None:
            words.append(last)
        elif code.name.startswith("TUPLE") and words:
            labels.append(tuple(words))
        if last is None:
            words = []
    return labels


def _levels(group: Any, axis: str) -> list[tuple[str, ...]]:
    """A MultiIndex in pandas' fixed format."""
    count = sum(name.startswith(f"{axis}_level") for name in group)
    levels = [_array(group, f"{axis}_level{i}")[_array(group, f"{axis}_label{i}")] for i in range(count)]
    return [tuple(map(_text, label)) for label in zip(*levels, strict=True)]


def _data_frame(group: Any) -> tuple[list[Any], list[tuple[str, ...]], np.ndarray]:
    """The index, the columns' labels and the values, in either of pandas' formats."""
    if "table" not in group:
        blocks = [name.removesuffix("_values") for name in group if name.endswith("_values")]
        index = (
            list(_array(group, "axis1")) if "axis1" in group else [row[-1] for row in _levels(group, "axis1")]
        )
        labels = [label for block in blocks for label in _levels(group, f"{block}_items")]
        return index, labels, np.hstack([_array(group, f"{block}_values") for block in blocks])
    table = _array(group, "table")
    if not table.dtype.names:
        return list(range(len(table))), [], table
    blocks = [name for name in table.dtype.names if name.startswith("values_block")]
    labels = [label for block in blocks for label in _labels(bytes(group["table"].attrs[f"{block}_kind"]))]
    return list(table["index"]), labels, np.hstack([table[block] for block in blocks])


def _from_deeplabcut(path: Path, group: Any) -> Listing:
    index, labels, values = _data_frame(group)
    keys: list[Key] = [_text(key) if isinstance(key, bytes | str) else int(key) for key in index]
    values = values.astype(float)
    if not labels:
        return Listing(path, keys, list(values.reshape(len(keys), -1, 3)), [""] * len(keys))
    if len(labels) != values.shape[1] or len(set(keys)) < len(keys):
        raise ValueError("its rows or columns are not labelled once each")
    triples = {
        i: (label[1] if len(label) > 3 else "", label[-2], label[-1]) for i, label in enumerate(labels)
    }
    ones = np.column_stack([values, np.ones(len(keys))])
    people = {
        individual: (list(parts), ones[:, [[*columns, -1][:3] for columns in parts.values()]])
        for individual, parts in deeplabcut_columns(triples).items()
    }
    return from_individuals(path, keys, people)


def _from_sleap(path: Path, file: Any) -> Listing:
    axes = json.loads(file["tracks"].attrs["dims"]) if "dims" in file["tracks"].attrs else list(_SLEAP_AXES)
    order = ("track", "frame", "node")
    pixels = _array(file, "tracks").transpose([axes.index(axis) for axis in (*order, "xy")])
    scores = np.ones(pixels.shape[:-1])
    if "point_scores" in file:
        axes.remove("xy")
        scores = np.nan_to_num(_array(file, "point_scores"), nan=1).transpose([axes.index(a) for a in order])
    names = [_text(name) for name in _array(file, "node_names")]
    tracks = [_text(name) for name in _array(file, "track_names")] if "track_names" in file else []
    points = np.concatenate([pixels, scores[..., None]], -1)
    listing = Listing(path, names=names, empty=[0, max(0, points.shape[1] - 1)])
    for track, frame in np.argwhere(np.isfinite(pixels).any(axis=(2, 3))).tolist():
        listing.add(frame, points[track, frame], tracks[track] if len(tracks) == len(points) else "")
    return listing


def read_hdf5(path: Path) -> Listing:
    """Either tool's file, told apart by its content."""
    try:
        import h5py
    except ImportError:
        raise InputError(f"{path}: HDF5 files need the `hdf5` extra; run `pip install h5py`") from None
    try:
        with h5py.File(path, "r") as file:
            own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
            if "node_names" in own and "tracks" in own:
                return _from_sleap(path, file)
            for name in sorted(own, key=lambda name: name != "df_with_missing"):
                if isinstance(file[name], h5py.Group) and file[name].keys() & {"table", "block0_values"}:
                    return _from_deeplabcut(path, file[name])
            project = "; export a SLEAP project as Analysis HDF5 or CSV" * ("tracks_json" in own)
    except (OSError, ValueError, KeyError, TypeError, IndexError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path}: is not a readable HDF5 file of keypoints ({error})") from error
    raise InputError(f"{path}: is HDF5, but holds no keypoints that are known{project}; {FORMATS}")
