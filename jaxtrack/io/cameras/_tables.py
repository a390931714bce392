"""Finding each camera's table of values in a calibration file, whichever tool laid it out."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from jaxtrack._errors import InputError
from jaxtrack.io._text import read_json, read_text

_LARGEST_FILE = 4 * 2**20  # bytes
_MOST_CAMERAS = 256
_PICKLES = (".pickle", ".pkl", ".p")
_EASYMOCAP_FILES = ("intri.yml", "extri.yml")
_EASYMOCAP_KEYS = {"k": "matrix", "d": "dist", "rot": "rotationmatrix", "w": "width", "h": "height"}
# Lower case, without underscores; the first is the one that messages use.
KEYS = {
    "matrix": (
        "matrix",
        "cameramatrix",
        "k",
        "intrinsics",
        "intrinsicmatrix",
        "intrinsicmat",
        "intrinsic",
        "mtx",
    ),
    "distortions": (
        "distortions",
        "distortioncoefficients",
        "distcoeffs",
        "distcoeff",
        "distortion",
        "dist",
        "d",
        "kc",
    ),
    "rotation": ("rotation", "rvec", "r", "rotationmatrix", "rotationvector"),
    "translation": ("translation", "tvec", "t", "translationvector"),
    "size": ("size", "imagesize", "resolution", "framesize", "cameraresolution"),
}
Fields = dict[str, Any]


def _yaml(text: str) -> Any:
    import yaml

    text = re.sub(r"\A\s*%YAML.*", "", text)  # OpenCV's first line is not valid YAML
    try:
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > 32 or isinstance(event, yaml.AliasEvent):
                raise ValueError("it has aliases, or is nested more than 32 deep")
        return yaml.load(text, yaml.BaseLoader)  # builds only strings, lists and dicts
    except yaml.YAMLError as error:
        raise ValueError(" ".join(str(error).split())) from error


def _xml(element: ElementTree.Element) -> Any:
    if len(element):
        return {child.tag: _xml(child) for child in element}
    words = (element.text or "").split()
    return words[0] if len(words) == 1 else words


def _document(path: Path) -> Any:
    if path.suffix.lower() in _PICKLES and path.exists():
        raise InputError(
            f"{path}: is a Python pickle, as OpenCap writes, and is never opened, since a pickle can run "
            f"code. If you trust it, convert it to TOML with Pose2Sim (convert_from = 'opencap')"
        )
    if path.suffix.lower() == ".json":
        return read_json(path, _LARGEST_FILE)
    text = read_text(path, _LARGEST_FILE)
    try:
        if text.lstrip().startswith("<"):
            if "<!ENTITY" in text:
                raise ValueError("it defines XML entities")
            return _xml(ElementTree.fromstring(text.strip()))
        if path.suffix.lower() in (".yml", ".yaml") or text.startswith("%YAML"):
            return _yaml(text)
        return tomllib.loads(text)
    except (ValueError, ElementTree.ParseError, RecursionError) as error:
        raise InputError(f"{path}: is not a readable calibration in TOML, YAML or XML ({error})") from error


def table_fields(table: Any) -> Fields:
    """A table under our names. Caliscope writes "null" for what it has not measured."""
    if not isinstance(table, Mapping):
        return {}
    fields = {re.sub(r"[\s_-]", "", str(key).lower()): value for key, value in table.items()}
    fields = {key: value for key, value in fields.items() if value not in (None, "null")}
    for prefix in ("", "img", "frame", "image"):
        if f"{prefix}width" in fields and f"{prefix}height" in fields:
            fields["size"] = [fields[f"{prefix}width"], fields[f"{prefix}height"]]
    if {"fx", "fy", "cx", "cy"} <= fields.keys():
        fx, fy, cx, cy, skew = (fields.get(name, 0) for name in ("fx", "fy", "cx", "cy", "skew"))
        fields.setdefault("intrinsic", [fx, skew, cx, 0, fy, cy, 0, 0, 1])
    return fields | {name: fields[key] for name, keys in KEYS.items() for key in keys[::-1] if key in fields}


def _is_easymocap(document: Any) -> bool:
    return isinstance(document, Mapping) and isinstance(document.get("names"), list)


def _easymocap(path: Path, document: Mapping[str, Any]) -> dict[str, Fields]:
    """Keys such as `K_1` and `T_1`, which two files share between them."""
    names = [str(name) for name in document["names"] if name != "none"][: _MOST_CAMERAS + 1]
    for own, other in (("intri", "extri"), ("extri", "intri")):
        if own in path.name and (beside := path.with_name(path.name.replace(own, other))).is_file():
            if not _is_easymocap(rest := _document(beside)):
                raise InputError(f"{beside}: has no list of `names`, as EasyMocap writes")
            document = {**rest, **document}
    tables: dict[str, dict[str, Any]] = {name: {} for name in names}
    for key, value in document.items():
        kind, _, name = str(key).partition("_")
        if name in tables and not (kind in "WH" and value in ("-1", -1)):
            tables[name][_EASYMOCAP_KEYS.get(kind.lower(), kind)] = value
    if not any("matrix" in table for table in tables.values()):
        raise InputError(
            f"{path}: has no `K_` matrices; keep EasyMocap's {' and '.join(_EASYMOCAP_FILES)} together"
        )
    return {name: table_fields(table) for name, table in tables.items()}


def _nested(document: Any) -> dict[str, Fields]:
    if isinstance(document, Mapping) and isinstance(document.get("cameras"), Mapping | list):
        document = document["cameras"]
    if isinstance(document, list):
        document = dict(enumerate(document))
    tables = {
        f"cam_{key}" if str(key).isdecimal() else str(key): fields
        for key, table in (document.items() if isinstance(document, Mapping) else ())
        # Caliscope keeps its pairwise estimates, and the cameras that it was told to leave out.
        if (fields := table_fields(table)).keys() & KEYS.keys() - {"size"}
        and not (str(key).startswith("stereo") and "matrix" not in fields)
        and fields.get("ignore") is not True
    }
    # Anipose writes cam_10 before cam_2.
    if all(re.fullmatch(r"cam_\d{1,9}", key) for key in tables) and list(tables) == sorted(tables):
        return dict(sorted(tables.items(), key=lambda item: int(item[0][4:])))
    return tables


def read_tables(path: Path) -> tuple[dict[str, Fields], Fields]:
    """Each camera's values by its key, and the values that the file states for them all."""
    if (path / _EASYMOCAP_FILES[0]).is_file():
        path /= _EASYMOCAP_FILES[0]
    document = _document(path)
    shared = table_fields(document)
    if _is_easymocap(document):
        tables = _easymocap(path, document)
    else:
        tables = {"cam_01": shared} if "matrix" in shared else _nested(document)
    if not 0 < len(tables) <= _MOST_CAMERAS:
        raise InputError(
            f"{path}: must hold 1 to {_MOST_CAMERAS} cameras, each with a `matrix` or `camera_matrix`; the "
            "calibrations read are those of Anipose, Pose2Sim, FreeMoCap, Caliscope, EasyMocap and OpenCV"
        )
    return tables, table_fields(shared.get("metadata")) | {
        k: v for k, v in shared.items() if k == "distortions" or k not in KEYS
    }
