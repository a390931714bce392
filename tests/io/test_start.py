import numpy as np
import pytest

from jaxtrack import InputError
from jaxtrack.body import JOINTS
from jaxtrack.io import read_start
from tests.io.scene import KEYPOINTS, START, deeplabcut_table, start_table

TABLE = start_table(frame=3)
PIXELS = "joint;u;v\nleft_hip;{};20\nleft_knee;10;30\nleft_ankle;10;40\n"


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode(),
        TABLE.encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        TABLE.encode("utf-16-be"),
        ("Séance, 1\n\n" + TABLE).encode("cp1252"),
        TABLE.upper().encode(),
        TABLE.replace("z\n", "z\n,,m,m,m\n", 1).encode(),
        TABLE.replace("\n", "\r").encode(),
        TABLE.replace("\n", ",\r\n,,,\r\n").encode(),
        TABLE.replace(",", "\t").encode(),
        TABLE.replace(",", "   ").encode(),
        TABLE.replace(",", " , ").replace("-", "−").encode(),
        ("sep=;\n" + TABLE.replace(",", ";").replace(".", ",")).encode(),
        "".join('"' + line.replace(",", '","').replace(".", ",") + '"\n' for line in TABLE.split()).encode(),
    ],
    ids=range(14),
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "start.csv").write_bytes(content)
    frame, start = read_start(tmp_path / "start.csv")
    assert frame == 3
    np.testing.assert_allclose(start.joints, START, atol=6e-5)


def test_2d_starts(tmp_path):
    path = tmp_path / "start.csv"
    path.write_text(deeplabcut_table([KEYPOINTS, KEYPOINTS + np.array([9, 0, 0])], first=60))
    frame, start = read_start(path)
    assert frame == 60
    np.testing.assert_allclose(start.keypoints, KEYPOINTS[None], atol=0.006)
    assert read_start(path, frame=70)[0] == 61
    path.write_text(PIXELS.format("1.234,5"))
    frame, start = read_start(path)
    assert frame is None
    assert start.keypoints[0, JOINTS.index("left_hip")].tolist() == [1234.5, 20, 1]
    assert start.keypoints[0, :, 2].sum() == 3


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PIXELS.format("1,234"), "line 2: the comma in '1,234' may mark decimals or thousands"),
        (PIXELS.format("1,5") + "nose;2.5;3", "line 5: '2.5' has a decimal point"),
        (PIXELS.format("ten"), "line 2: 'ten' in column 2"),
        (PIXELS.format("inf"), "not a usable number"),
        (PIXELS.format("nan"), "missing or not a number"),
        (PIXELS.format(1) + "LHip;1;2", "left_hip appears twice"),
        (TABLE.replace(".", ","), "more cells than the header"),
        ("joint,x,y\nleft_hip,1,2", "no column z"),
        ("joint,x,y,z\ntail,1,2,3", r"\(tail\) do not describe a person"),
        ("joint,x,y,z\n", "no joints"),
        ("joint,x,y,z\n,mm,mm,mm\n", "in metres, not 'mm'"),
        ("hello", "no header"),
        ("", "is empty"),
    ],
    ids=lambda value: value[-12:],
)
def test_refusals(tmp_path, text, cause):
    (tmp_path / "start.csv").write_text(text)
    with pytest.raises(InputError, match=f"start.csv.*{cause}"):
        read_start(tmp_path / "start.csv")
