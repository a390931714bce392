"""A run.json with one wrong value is refused as it is read, or else does no harm."""

import json
import shutil
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest

import jaxtrack as jt
from jaxtrack.viz.report import write_report

STORED = Path(__file__).parent / "run_version_1"
TEXT = (STORED / "run.json").read_text()


def changed(folder, place, value):
    description = json.loads(TEXT)
    reduce(getitem, place[:-1], description)[place[-1]] = value
    (folder / "run.json").write_text(json.dumps(description))
    return folder


def places(value, above=()):
    """Every entry, but only the last item of each list."""
    for key in (
        value if isinstance(value, dict) else range(len(value))[-1:] if isinstance(value, list) else ()
    ):
        yield (*above, key)
        yield from places(value[key], (*above, key))


@pytest.mark.parametrize(
    ("place", "value", "named"),
    [
        (["frame_rate"], 0, "frame_rate"),
        (["status"], "done", "status"),
        (["inputs"], True, "inputs"),
        (["notes"], "text", "notes"),
        (["cameras"], [], "cameras"),
        (["cameras", 0, "focal", 1], float("nan"), r"cameras\[0\]\.focal\[1\]"),
        (["camera_frames"], [], "camera_frames"),
        (["dimensions", "thigh"], -0.4, "dimensions"),
        (["request", "checksums"], None, "checksums"),
        (["diagnostics"], ["ess", "ess"], "diagnostics"),
        (["skeleton", "points", 0, "name"], "beak", "joints"),
        (["skeleton", "segments", 1, "dofs"], [], "dofs"),
    ],
    ids=str,
)
def test_a_wrong_value_is_named(tmp_path, place, value, named):
    with pytest.raises(jt.InputError, match=rf"run\.json: is damaged.*{named}"):
        jt.load(changed(shutil.copytree(STORED, tmp_path / "run"), place, value))


@pytest.mark.slow
def test_whatever_loads_can_be_reported_and_exported(tmp_path):
    folder, loaded = shutil.copytree(STORED, tmp_path / "run"), 0
    for place in places(json.loads(TEXT)):
        for value in (None, 0, "", [], float("inf")):
            try:
                run = jt.load(changed(folder, place, value))
            except jt.InputError as error:
                assert str(folder) in str(error)
                continue
            loaded += 1
            write_report(run, overwrite=True)
            jt.io.export(run, "trc", overwrite=True)
    assert loaded
