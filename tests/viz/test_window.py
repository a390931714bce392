"""`jaxtrack mark` in a real window, on a small virtual screen."""

import os
import shutil
import subprocess
import sys

import pytest

from jaxtrack.io.keypoints import read_corrections

pytestmark = pytest.mark.slow

SCRIPT = """
"$0" -c 'import sys; from jaxtrack.cli import main; sys.exit(main(sys.argv[1:]))' mark "$1" --frame 2 &
window=$(xdotool search --sync --onlyvisible --name 'jaxtrack mark')
sleep 3
xdotool getwindowgeometry --shell $window windowfocus --sync $window mousemove --window $window 450 250
xdotool key --delay 300 space Right Right l
xdotool click 1
xdotool key --delay 300 Return
wait $!
""".strip()


def test_keys_and_clicks_are_saved_and_the_window_fits_a_small_screen(scene):
    pytest.importorskip("tkinter")
    if not (shutil.which("xvfb-run") and shutil.which("xdotool")):
        pytest.skip("there is no xvfb-run or no xdotool on the path")
    folder = scene.track(keypoints=scene.keypoints, report=False).folder
    screen = ["xvfb-run", "-a", "-s", "-screen 0 1366x768x24", "timeout", "90"]
    shown = subprocess.check_output(
        [*screen, "sh", "-c", SCRIPT, sys.executable, folder],
        text=True,
        env=os.environ | {"MPLBACKEND": "TkAgg"},
    )
    rows = read_corrections(folder / "corrections.csv")
    assert [(row.action, row.part, row.first, row.last) for row in rows] == [
        ("swap", "legs", 2, 4),
        ("place", "left_ankle", 4, 4),
    ]
    assert int(shown.partition("HEIGHT=")[2].split()[0]) <= 768 - 50  # a title bar, and a panel
