"""Any damage to a file gives a result or our own error, which names the file."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxtrack import InputError, io
from tests.io.scene import CALIBRATION, KEYPOINTS, deeplabcut_table, start_table
from tests.io.test_cameras import easymocap_files
from tests.io.test_keypoint_formats import (
    COCO,
    FILES,
    NAMES,
    ORDERS,
    SHARES,
    assert_read,
    in_order,
    openpose,
    yolo,
)
from tests.io.test_motion_capture import AMC, ASF, BVH, TRC
from tests.io.walker import TIMES, camera_at, joints_at, seen_by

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
    "labels.txt": (yolo(SHARES[0]) * 2, keypoints),
    "caliscope.toml": (
        CALIBRATION.replace("cam_01", "cameras.0") + "fisheye = true\nunits = 'mm'\nk1 = 0.1",
        io.read_cameras,
    ),
    "intri.yml": (
        "names: ['01']\nK_01:\n  data: [9, 0, 3, 0, 9, 2, 0, 0, 1]\nW_01: 64\nH_01: 48\n",
        io.read_cameras,
    ),
    "lens.json": (
        '{"cameras": [{"fx": 9, "fy": 9, "cx": 3, "cy": 2, "distortion": {"k1": 0.1}}]}',
        io.read_cameras,
    ),
    **{name: (text, keypoints) for name, text in FILES.items()},
    "run.json": ((STORED / "run.json").read_text(), lambda path: io.load(path.parent)),
}
WORDS = st.sampled_from(
    [*'{}[],;"\n\t-0²', "", "-1", "nan", "inf", "1e999", "9" * 30, "null", "[]", "{}", "1,5", "true"]
)
EDITS = st.lists(
    st.tuples(st.integers(0, 9999), st.sampled_from([0, 1, 1, 1, 5, 9999]), WORDS | st.text(max_size=4)),
    max_size=4,
)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n in FILES)) for n in SAMPLES])
def test_damaged_files(tmp_path, name):
    text, read = SAMPLES[name]
    (tmp_path / "a.asf").write_text(ASF)
    (tmp_path / "a.amc").write_text(AMC)
    easymocap_files(tmp_path)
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


SEEDED = settings(max_examples=100, derandomize=True, deadline=None, database=None)
KEYS = st.sampled_from(
    [
        "people",
        "instances",
        "keypoints",
        "keypoint_scores",
        "x",
        "y",
        "visible",
        "frame_id",
        "image_id",
        "box",
        "images",
        "annotations",
        "id",
        "file_name",
        "categories",
        "instance_info",
        "meta_info",
        "nose",
        "name",
        "landmarks",
        "cameras",
        "matrix",
        "names",
        "K_1",
        "distortion",
        "size",
    ]
)
LEAVES = st.sampled_from(
    [
        None,
        True,
        -1,
        0,
        2,
        0.5,
        1e300,
        "",
        "1",
        "a.png",
        PERSON,
        COCO[0].tolist(),
        [9, 0, 3, 0, 9, 2, 0, 0, 1],
    ]
)


@pytest.mark.slow
def test_json_of_any_shape(tmp_path):
    @settings(SEEDED, max_examples=500)
    @given(
        st.recursive(
            LEAVES,
            lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=4),
            max_leaves=8,
        )
    )
    def check(document):
        (tmp_path / "0.json").write_text(json.dumps(document))
        for read, path in [
            (keypoints, tmp_path),
            (keypoints, tmp_path / "0.json"),
            (io.read_cameras, tmp_path / "0.json"),
        ]:
            try:
                read(path)
            except InputError as error:
                assert str(tmp_path) in str(error)

    check()


def test_a_damaged_hdf5_file(tmp_path):
    columns = pd.MultiIndex.from_product([["m"], NAMES, ["x", "y", "likelihood"]])
    pd.DataFrame(COCO.reshape(3, -1), columns=columns).to_hdf(
        tmp_path / "a.h5", key="df_with_missing", format="table"
    )
    whole = (tmp_path / "a.h5").read_bytes()
    labels = whole.rindex(b"Vlikelihood")

    @SEEDED
    @given(
        st.integers(-40, 400),
        st.binary(min_size=1, max_size=4),
        st.just(len(whole)) | st.integers(1, len(whole)),
    )
    def check(place, patch, length):
        (tmp_path / "b.h5").write_bytes(
            (whole[: labels + place] + patch + whole[labels + place + len(patch) :])[:length]
        )
        try:
            keypoints(tmp_path / "b.h5")
        except InputError as error:
            assert "b.h5" in str(error)

    check()


def test_any_layout_from_any_side_is_read_rightly(tmp_path_factory):
    @SEEDED
    @given(
        st.sampled_from(list(ORDERS)),
        st.integers(0, 359),
        st.floats(0.3, 3),
        st.integers(0, 359),
        st.integers(0, 80),
    )
    def check(layout, bearing, height, roll, frame):
        points = seen_by(camera_at(bearing, height, roll=roll), joints_at(TIMES[frame : frame + 9 : 4]), 2)
        assert_read(openpose(tmp_path_factory.mktemp("case") / "json", in_order(points, layout)), points)

    check()
