import subprocess
import sys

import numpy as np
import pybvh
import pytest

from jaxtrack import InputError
from jaxtrack.io import read_motion
from jaxtrack.io.mocap._c3d import write_c3d
from jaxtrack.io.mocap._capture import TO_Z_UP, MotionCapture
from jaxtrack.io.mocap._trc import write_trc

BVH = """HIERARCHY
ROOT Foot
{
  OFFSET 0 0 0
  CHANNELS 6 Xposition Yposition Zposition Zrotation Xrotation Yrotation
  JOINT Head
  {
    OFFSET 0 100 0
    CHANNELS 3 Zrotation Xrotation Yrotation
    End Site
    {
      OFFSET 0 50 0
    }
  }
}
MOTION
Frames: 2
Frame Time: .0083333
0 0 0 0 0 0 0 0 0
10 20 30 0 0 90 0 90 0
"""
ASF = """:units
 length 0.45
 angle deg
:root
 order TX TY TZ RX RY RZ
 axis XYZ
 position 0 0 0
 orientation 0 0 0
:bonedata
 begin
  name leg
  direction 0 -1 0
  length 18
  axis 0 90 0 XYZ
  dof rx
  limits (-90 90)
 end
:hierarchy
 begin
  root leg
 end
"""
AMC = ":DEGREES\n1\nroot 0 18 0 0 0 0\nleg 0\n2\nroot 0 18 0 0 0 0\nleg 90\n"
TRC = """PathFileType\t4\t(X/Y/Z)\ta.trc
DataRate\tCameraRate\tNumFrames\tNumMarkers\tUnits
50\t50\t2\t2\tmm
Frame#\tTime\tA\t\t\tKnöchel\t\t
\t\tX1\tY1\tZ1\tX2\tY2\tZ2

1\t0.00\t100.5\t200\t300\t400\t500\t600
2\t0.02\t\t\t\t400\t500\t600
"""


def written(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


def test_bvh_by_hand(tmp_path):
    motion = read_motion(written(tmp_path / "a.bvh", BVH), scale=0.01)
    assert (motion.names, motion.parents, motion.frame_rate) == (
        ("Foot", "Head", "Head_end"),
        (-1, 0, 1),
        120,
    )
    np.testing.assert_allclose(motion.positions[0, 2], [0, 0, 1.5], atol=1e-9)
    np.testing.assert_allclose(motion.positions[1, 2], [0.6, -0.3, 1.2], atol=1e-9)
    turned = motion.rotations[1, 1] @ (motion.rest[2] - motion.rest[1])
    np.testing.assert_allclose(turned, motion.positions[1, 2] - motion.positions[1, 1], atol=1e-9)


def test_acclaim_by_hand(tmp_path):
    written(tmp_path / "07.asf", ASF)
    motion = read_motion(written(tmp_path / "07_01.amc", AMC))
    np.testing.assert_allclose(motion.positions[:, 2], [[0, 0, 0], [-1.016, 0, 1.016]], atol=1e-9)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TRC, "utf-8"),
        (TRC, "utf-16"),
        (TRC, "cp1252"),
        (TRC.replace("\t", ";").replace(".", ","), "utf-8-sig"),
    ],
)
def test_trc_keeps_gaps_and_converts_units(tmp_path, text, encoding):
    motion = read_motion(written(tmp_path / "a.trc", text, encoding))
    assert (motion.names, motion.frame_rate) == (("A", "Knöchel"), 50)
    np.testing.assert_allclose(motion.positions[:, 0], [[0.1005, -0.3, 0.2], [np.nan] * 3])


@pytest.mark.parametrize(
    ("name", "text", "options", "cause"),
    [
        ("a.bvh", BVH, {}, "does not state its unit"),
        ("a.bvh", BVH, {"scale": 1}, "not a person"),
        ("a.bvh", BVH.replace("0 100 0", "0 0 100").replace("0 0 90", "0 0 0"), {"scale": 0.02}, "up='z'"),
        ("a.bvh", BVH.replace("Frames: 2", "Frames: 3"), {"scale": 0.01}, "ends after 2"),
        ("a.bvh", BVH[:-3], {"scale": 0.01}, "frame 1 has 8 values"),
        ("a.bvh", "ROOT a {\n" + "JOINT b {\n" * 9999 + BVH[BVH.index("MOTION") :], {}, "limit"),
        ("a.trc", TRC.replace("mm", "m"), {}, "not a person"),
        ("a.trc", TRC.replace("2\t0.02", "5\t0.02"), {}, "line 8: frame 5 follows frame 1"),
        ("a.amc", AMC, {}, "no ASF skeleton"),
        ("a.c3d", TRC, {}, "not a C3D file"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals_name_the_file_and_cause(tmp_path, name, text, options, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        read_motion(written(tmp_path / name, text), **options)


def test_the_same_walk_as_bvh_and_amc(data):
    amc = read_motion(data / "cmu/asf_amc/02_01.amc")
    bvh = read_motion(data / "cmu/bvh/02_01.bvh", scale=0.056444)
    for ours, theirs in [("ltibia", "LeftLeg"), ("rfoot", "RightFoot"), ("ltoes", "LeftToeBase")]:
        a, b = amc.names.index(ours), bvh.names.index(theirs)
        np.testing.assert_allclose(amc.positions[:, a], bvh.positions[1:, b], atol=1e-4)


@pytest.mark.filterwarnings("ignore:Rest pose")
def test_sample_bvh_files_agree_with_pybvh(data):
    paths = sorted((data / "formats/bvh").iterdir())
    assert paths
    for path in paths:
        expected = 0.02 * pybvh.read_bvh_file(path).node_positions()
        np.testing.assert_allclose(read_motion(path, scale=0.02, up="z").positions, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "frames", "rate"),
    [
        ("c3d/optitrack_walking.c3d", 3361, 160),
        ("c3d/sprintbasket.c3d", 3678, 120),
        ("c3d/pycgm_movement_trial.c3d", 323, 120),
        ("c3d/pycgm_static.c3d", 275, 100),
        ("trc/pose2sim_markers.trc", 100, 60),
        ("trc/pyomeca_markers.trc", 93, 100),
    ],
)
def test_sample_marker_files(data, name, frames, rate):
    motion = read_motion(data / "formats" / name)
    assert (len(motion.positions), motion.frame_rate) == (frames, rate)
    assert 0.2 < np.nanmax(np.abs(motion.positions)) < 30
    assert not any(name.endswith("Angles") for name in motion.names)


def test_reading_bvh_loads_no_other_library(tmp_path):
    script = (
        "import sys, jaxtrack.io; jaxtrack.io.read_motion(sys.argv[1], scale=0.01);"
        "print({'jax', 'av', 'matplotlib', 'ezc3d'} & set(sys.modules))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", script, written(tmp_path / "a.bvh", BVH)]).strip()
        == b"set()"
    )


def markers_file(path, rows, values="60\t60\t4\t2\tmm"):
    lines = [f"{frame}\t{time}\t{nose}\t0\t80\t0" for frame, time, nose in rows]
    head = ["PathFileType\t4", "DataRate\tCameraRate\tNumFrames\tNumMarkers\tUnits", values]
    path.write_text("\n".join([*head, "Frame#\tTime\tNose\t\t\tLAnkle", "\t\tX1\tY1\tZ1", *lines]))
    return path


NOSE = "100\t1620\t0"


@pytest.mark.parametrize(
    ("frames", "times", "rate", "gaps"),
    [
        ([1, 2, 3, 4], ["0.00", "0.02", "0.03", "0.05"], 60, []),
        ([1, 2, 3, 4], ["0", "0", "0", "0"], 60, []),
        ([1, 2, 3, 4], ["0.0", "0.03333", "0.06667", "0.1"], 30, []),
        ([1, 2, 4, 5], ["0.0", "0.01667", "0.05", "0.06667"], 60, [2]),
        ([1, 2, 3, 4], ["0.0", "0.01667", "0.03333", "0.08333"], 60, [3, 4]),
    ],
)
def test_a_trc_file_goes_by_its_times(tmp_path, frames, times, rate, gaps):
    motion = read_motion(markers_file(tmp_path / "a.trc", zip(frames, times, [NOSE] * 4, strict=True)))
    assert motion.frame_rate == rate and np.flatnonzero(np.isnan(motion.positions[:, 0, 0])).tolist() == gaps


@pytest.mark.parametrize("gap", ["0\t0\t0", "\t\t", "NaN\tNaN\tNaN", "9999999\t9999999\t9999999", "100\t\t0"])
def test_every_way_of_writing_a_gap(tmp_path, gap):
    rows = [(n, n / 60, nose) for n, nose in enumerate([NOSE, gap, NOSE])]
    noses = read_motion(
        markers_file(tmp_path / "a.trc", rows, " 60.0\t\t 60.0\t\t3\t\t2\t\tMillimeters")
    ).positions[:, 0]
    np.testing.assert_allclose(noses, [[0.1, 0, 1.62], [np.nan] * 3, [0.1, 0, 1.62]])


@pytest.mark.parametrize("unit", ["m", "cm"])
def test_markers_in_another_unit_than_stated_are_refused(tmp_path, unit):
    with pytest.raises(InputError, match="not a person"):
        read_motion(markers_file(tmp_path / "a.trc", [(1, 0, NOSE)], f"60\t60\t1\t2\t{unit}"))
    path = markers_file(tmp_path / "a.trc", [(1, 0, "0\t81.6\t0")])
    with pytest.raises(InputError, match=r"span 0\.0016 m"):
        read_motion(path)


STANDING = {
    "C7": (-0.05, 0, 1.45),
    "RSHO": (0, -0.18, 1.4),
    "L.ASIS": (0.08, 0.12, 0.95),
    "R.ASIS": (0.08, -0.12, 0.95),
    "L.Knee": (0.1, 0.12, 0.5),
    "RKNE": (0, -0.12, 0.5),
    "Subject:LHEE": (0.15, 0.1, 0.04),
    "R.MT1": (-0.1, -0.1, 0.03),
}


def walk_file(path, up, markers=slice(None), named=True, place=(1, 2, 0)):
    names = tuple(STANDING if named else (f"M{n}" for n in range(len(STANDING))))[markers]
    positions = np.array([*STANDING.values()])[markers] + place + np.arange(20)[:, None, None] * [0.01, 0, 0]
    stored = MotionCapture(names, positions @ TO_Z_UP[up], 100.0)
    if path.suffix == ".trc":
        write_trc(path, "walk", stored, np.arange(20) / 100)
    else:
        write_c3d(path, stored)
    return positions


@pytest.mark.parametrize("suffix", [".c3d", ".trc"])
@pytest.mark.parametrize(
    "options",
    [{}, {"markers": slice(2, None)}, {"markers": slice(4, None)}, {"named": False}],
    ids=["no head", "legs", "shanks", "no names"],
)
def test_markers_on_a_floor_come_back_upright(tmp_path, suffix, options):
    for up in TO_Z_UP:
        expected = walk_file(tmp_path / f"a{suffix}", up, **options)
        np.testing.assert_allclose(read_motion(tmp_path / f"a{suffix}").positions, expected, atol=1e-5)


@pytest.mark.parametrize("options", [{"place": (1, 2, 1)}, {"place": (1, -0.2, 0)}, {"markers": slice(4)}])
def test_markers_that_may_be_lying_down_need_the_axis(tmp_path, options):
    expected = walk_file(tmp_path / "a.c3d", "y", **options)
    with pytest.raises(InputError, match=r"a\.c3d.*up='y'.*lying down"):
        read_motion(tmp_path / "a.c3d")
    np.testing.assert_allclose(read_motion(tmp_path / "a.c3d", up="y").positions, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "up"),
    [
        ("figshare_pd_SUB01_off_walk_12b", "y"),
        ("fukuchi_WBDS42walkT03", "y"),
        ("biomdp_cmj", "z"),
        ("zoo_straight_HC002D06", "z"),
    ],
)
def test_laboratory_files_come_back_upright(data, name, up):
    path = data / "gait" / f"{name}.c3d"
    np.testing.assert_array_equal(read_motion(path).positions, read_motion(path, up=up).positions)
