"""What `run.json` must hold in format version 1. Further entries are allowed."""

from typing import Annotated, Any, Literal, NotRequired, TypedDict

import msgspec
from msgspec import Meta

from jaxtrack.body import JOINTS

_FAR = 1e12  # the readers' limit on any number; it also shuts out NaN and infinity
_Number = Annotated[float, Meta(gt=-_FAR, lt=_FAR)]
_Positive = Annotated[float, Meta(ge=1e-6, lt=_FAR)]
_Length = Annotated[float, Meta(ge=1e-6, le=100)]  # metres
_Factor = Annotated[float, Meta(ge=-100, le=100)]
_Count = Annotated[int, Meta(ge=0, lt=2**32)]
_Name = Annotated[str, Meta(pattern=r"\A\w+\Z")]
_Vector = tuple[_Number, _Number, _Number]
_Offset = list[tuple[_Name, _Factor, _Factor, _Factor]]


class _Request(TypedDict):
    frames: tuple[_Count, _Count]
    seed: _Count
    settings: dict[str, Any]
    checksums: dict[str, int]


class _Camera(TypedDict):
    name: str
    size: tuple[_Positive, _Positive]
    focal: tuple[_Positive, _Positive]
    centre: tuple[_Number, _Number]
    rotation: tuple[_Vector, _Vector, _Vector]
    translation: _Vector
    distortion: Annotated[list[_Number], Meta(min_length=5, max_length=5)]
    fisheye: NotRequired[_Number]


class _Dof(TypedDict):
    name: _Name
    axis: Literal["x", "y", "z", "-x", "-y", "-z"]
    limits: tuple[_Number | None, _Number | None]


class _Segment(TypedDict):
    name: _Name
    parent: _Name | None
    offset: _Offset
    dofs: list[_Dof]


class _Point(TypedDict):
    name: _Name
    segment: _Name
    offset: _Offset


class _Part(TypedDict):
    name: _Name
    segment: _Name
    start: _Offset
    end: _Offset
    radii: tuple[_Name, _Name]
    depth: _Name | None
    cap: Annotated[float, Meta(gt=0, le=100)]
    axis: Literal["x", "z"]


class _Skeleton(TypedDict):
    segments: Annotated[list[_Segment], Meta(min_length=1)]
    points: list[_Point]
    parts: Annotated[list[_Part], Meta(min_length=1)]


class _Description(TypedDict):
    jaxtrack_version: str
    status: Literal["running", "stopped", "broken video", "complete"]
    request: _Request
    inputs: dict[str, list[str]]
    notes: list[str]
    frame_rate: Annotated[float, Meta(ge=1e-6, le=1e6)]
    cameras: Annotated[list[_Camera], Meta(min_length=1)]
    camera_frames: NotRequired[list[Annotated[list[tuple[_Count, _Count]], Meta(min_length=1)]]]
    joints: list[_Name]
    dofs: list[_Name]
    diagnostics: list[str]
    samples: _Count
    details: NotRequired[bool]
    detection_tables: NotRequired[dict[Annotated[str, Meta(pattern=r"\Adetections[\w-]*\.csv\Z")], int]]
    dimensions: dict[_Name, _Length]
    sample_dimensions: NotRequired[list[list[_Length]]]
    skeleton: _Skeleton


def check_description(description: dict[str, Any]) -> None:
    """Raise a ValueError that names the first entry of the wrong kind, or that contradicts another."""
    try:
        msgspec.convert(description, _Description)
    except msgspec.ValidationError as error:
        raise ValueError(str(error).replace("`$.", "`")) from None
    skeleton, cameras = description["skeleton"], description["cameras"]
    points = [point["name"] for point in skeleton["points"]]
    angles = [dof["name"] for segment in skeleton["segments"] for dof in segment["dofs"]]
    drawn = description.get("sample_dimensions", [])
    rules = {
        "`sample_dimensions` must be like `dimensions`": all(
            len(row) == len(description["dimensions"]) for row in drawn
        ),
        "`sample_dimensions` must list each sample": "sample_dimensions" not in description
        or description["samples"] in (0, len(drawn)),
        "`joints` must be the skeleton's points, and a person's": description["joints"]
        == points
        == [*JOINTS],
        "`dofs` must be the skeleton's": description["dofs"][3:] == angles,
        "`diagnostics` must differ": len({*description["diagnostics"]}) == len(description["diagnostics"]),
        "`camera_frames` must list each camera": len(description.get("camera_frames", cameras))
        == len(cameras),
    }
    for rule, holds in rules.items():
        if not holds:
            raise ValueError(rule)
