"""Any damage to a file gives a result or our own error, which names the file."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxtrack import InputError, io
from tests.io.scene import CALIBRATION, KEYPOINTS, deeplabcut_table, start_table
from tests.io.test_motion_capture import AMC, ASF, BVH, TRC

PERSON = KEYPOINTS[:18].round(1).ravel().tolist()
YAML = (
    "%YAML:1.0\nimage_width: 64\nimage_height: 48\nK: !!opencv-matrix\n  data: [9, 0, 3, 0, 9, 2, 0, 0, 1]\n"
)
XML = "<a><size>64 48</size><K><data>9 0 3 0 9 2 0 0 1</data></K></a>"
STORED = Path(__file__).parent / "run_version_1"


def markers(path):
    assert not np.isinf(io.read_motion(path).positions).any()


def skeleton(path):
    motion = io.read_motion(path.with_suffix(".amc") if path.suffix == ".asf" else path, scale=0.02)
    assert np.isfinite(motion.positions).all()


def keypoints(path):
    points = io.read_keypoints(path).points
    assert np.isfinite(points).all() and (points[..., 2] >= 0).all() and (points[..., 2] <= 1).all()


SAMPLES = {
    "a.bvh": (BVH, skeleton),
    "a.asf": (ASF, skeleton),
    "a.amc": (AMC, skeleton),
    "a.trc": (TRC, markers),
    "start.csv": (start_table(), io.read_start),
    "pixels.csv": ("camera,joint,u,v\na,lhip,1,2\na,lknee,3,4\nb,lankle,5,6\n", io.read_start),
    "keypoints.csv": (deeplabcut_table([KEYPOINTS] * 2), keypoints),
    "openpose.json": (json.dumps({"people": [{"pose_keypoints_2d": PERSON}] * 2}), keypoints),
    "coco.json": (json.dumps([{"image_id": i // 2, "keypoints": PERSON} for i in range(4)]), keypoints),
    "a.toml": (CALIBRATION, io.read_cameras),
    "a.yml": (YAML, io.read_cameras),
    "a.xml": (XML, io.read_cameras),
    "run.json": ((STORED / "run.json").read_text(), lambda path: io.load(path.parent)),
}
WORDS = st.sampled_from(
    [*'{}[],;"\n\t-0²', "", "-1", "nan", "inf", "1e999", "9" * 30, "null", "[]", "{}", "1,5", "true"]
)
EDITS = st.lists(
    st.tuples(st.integers(0, 9999), st.sampled_from([0, 1, 1, 1, 5, 9999]), WORDS | st.text(max_size=4)),
    max_size=4,
)


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_files(tmp_path, name):
    text, read = SAMPLES[name]
    (tmp_path / "a.asf").write_text(ASF)
    (tmp_path / "a.amc").write_text(AMC)
    (tmp_path / "estimates.bin").write_bytes((STORED / "estimates.bin").read_bytes())
    (tmp_path / name).write_text(text, encoding="utf-8")
    read(tmp_path / name)

    @settings(max_examples=150, derandomize=True, deadline=None, database=None)
    @given(EDITS, st.just(b"") | st.binary(max_size=8))
    def check(edits, prefix):
        tokens = re.findall(r"[\w.]+|\W", text)
        for place, length, word in edits:
            place %= len(tokens)
            tokens[place : place + length] = [word]
        (tmp_path / name).write_bytes(prefix * (len(edits) == 4) + "".join(tokens).encode())
        try:
            read(tmp_path / name)
        except InputError as error:
            assert str(tmp_path) in str(error)

    check()
