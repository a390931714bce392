"""A folder that OpenSim 4 opens: a model, its motion, and markers with the set-up files of two tools."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, indent, tostring

import numpy as np

from jaxtrack.io.mocap._capture import MotionCapture, transformed
from jaxtrack.io.mocap._opensim_model import (
    TO_OPENSIM,
    TRANSLATIONS,
    add,
    add_markers,
    assumed_mass,
    coordinates,
    document,
    model,
)
from jaxtrack.io.mocap._posed import Posed
from jaxtrack.io.mocap._trc import write_trc

MODEL, MOTION, MARKERS, MARKER_SET = "model.osim", "motion.mot", "markers.trc", "marker_set.xml"
IK_SETUP, SCALE_SETUP = "ik_setup.xml", "scale_setup.xml"
OPENSIM_FILES = (MODEL, MOTION, MARKERS, MARKER_SET, IK_SETUP, SCALE_SETUP)

_LIGHT_MARKERS = ("Nose", "Eye", "Ear", "Head", "Neck", "SmallToe")  # rough, or only derived from the rest
_LIMBS = {
    "femur": "Hip Knee",
    "tibia": "Knee Ankle",
    "calcn": "Heel BigToe",
    "humerus": "Shoulder Elbow",
    "ulna": "Elbow Wrist",
}
_MEASURED = {
    "pelvis": ("RHip", "LHip"),
    "torso": ("Hip", "Neck"),
    "head": ("Neck", "Head"),
    **{
        f"{body}_{s}": tuple(s.upper() + m for m in pair.split())
        for body, pair in _LIMBS.items()
        for s in "rl"
    },
}


def _write_xml(path: Path, root: Element) -> None:
    indent(root, "\t")
    path.write_text(
        f'<?xml version="1.0" encoding="UTF-8" ?>\n{tostring(root, "unicode")}\n', encoding="utf-8"
    )


def _write_motion(path: Path, times: np.ndarray, values: dict[str, np.ndarray]) -> None:
    columns = {"time": times} | {n: v if n in TRANSLATIONS else np.degrees(v) for n, v in values.items()}
    header = [
        "Coordinates",
        "version=1",
        f"nRows={len(times)}",
        f"nColumns={len(columns)}",
        "inDegrees=yes",
        "endheader",
    ]
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write("\n".join([*header, "\t".join(columns), ""]))
        np.savetxt(file, np.column_stack(list(columns.values())), "%.6f", "\t")


def _ik_setup(names: tuple[str, ...], span: np.ndarray) -> Element:
    root = document()
    tool = add(
        root,
        "InverseKinematicsTool",
        "ik",
        model_file=MODEL,
        marker_file=MARKERS,
        time_range=span,
        accuracy=1e-7,  # at OpenSim's usual 1e-5, an arm's twist stops half a degree short
        output_motion_file="ik.mot",
    )
    tasks = add(add(tool, "IKTaskSet"), "objects")
    for name in names:
        add(tasks, "IKMarkerTask", name, apply="true", weight=0.2 if name.endswith(_LIGHT_MARKERS) else 1)
    return root


def _scale_setup(mass: float, span: np.ndarray) -> Element:
    root = document()
    tool = add(root, "ScaleTool", "scaled", mass=mass)
    add(tool, "GenericModelMaker", model_file=MODEL)
    scaler = add(
        tool,
        "ModelScaler",
        apply="true",
        scaling_order="measurements",
        marker_file=MARKERS,
        time_range=span,
        preserve_mass_distribution="true",
        output_model_file="scaled.osim",
    )
    measurements = add(add(scaler, "MeasurementSet"), "objects")
    for body, pair in _MEASURED.items():
        measurement = add(measurements, "Measurement", body, apply="true")
        add(add(add(measurement, "MarkerPairSet"), "objects"), "MarkerPair", markers=" ".join(pair))
        add(add(add(measurement, "BodyScaleSet"), "objects"), "BodyScale", body, axes="X Y Z")
    return root


def write_opensim(paths: Mapping[str, Path], posed: Posed, markers: MotionCapture) -> None:
    """Write each of `OPENSIM_FILES` to its path."""
    values, span, marker_set = coordinates(posed), posed.times[[0, -1]].round(6), document()
    add_markers(marker_set, posed)
    _write_xml(paths[MODEL], model(posed, values))
    _write_motion(paths[MOTION], posed.times, values)
    write_trc(paths[MARKERS], MARKERS, transformed(markers, 1.0, TO_OPENSIM), posed.times)
    _write_xml(paths[MARKER_SET], marker_set)
    _write_xml(paths[IK_SETUP], _ik_setup(markers.names, span))
    _write_xml(paths[SCALE_SETUP], _scale_setup(assumed_mass(posed), span))
