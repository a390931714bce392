"""Correcting a run by keys and clicks, with no display."""

import numpy as np
import pytest
from matplotlib.backend_bases import KeyEvent, MouseEvent
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import jaxtrack as jt
from jaxtrack.body import JOINTS
from jaxtrack.cli import main
from jaxtrack.io.keypoints import read_corrections
from tests.io.scene import KEYPOINTS, StandIn, number_of

WRIST = JOINTS.index("right_wrist")


class Hands:
    def __init__(self, corrector):
        self.figure = Figure((9, 8))
        corrector.attach(FigureCanvasAgg(self.figure).figure)
        self.figure.canvas.draw()

    def press(self, *keys):
        for key in keys:
            self.send(KeyEvent("key_press_event", self.figure.canvas, key))

    def click(self, x, y, button=1, axes=0):
        place = self.figure.axes[axes].transData.transform((x, y))
        self.send(MouseEvent("button_press_event", self.figure.canvas, *place, button))

    def send(self, event):
        self.figure.canvas.callbacks.process(event.name, event)


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    monkeypatch.setattr(FigureCanvasAgg, "draw_idle", lambda _: None)


def test_what_is_marked_is_what_track_takes(scene):
    corrector = jt.viz.Corrector(scene.track(keypoints=scene.keypoints, frames="2:").folder)
    hands = Hands(corrector)
    hands.press("right", " ", "right", "right", "l", "a", "backspace")
    assert number_of(hands.figure.axes[0].images[0].get_array()) == 5
    assert "legs swapped in frames 3 to 5" in hands.figure.texts[0].get_text()
    hands.click(10, 0, axes=1)
    hands.click(*KEYPOINTS[WRIST, :2], button=3)
    hands.click(30, 40)
    hands.click(50, 60)
    assert any(np.allclose(line.get_xydata()[-1:], [[50, 60]]) for line in hands.figure.axes[0].lines[6:12])
    hands.press("shift+right", " ", "left", "d", "left", "up", "x", "left", "f", "delete")
    assert corrector.save() is None and corrector.path == scene.out / "corrections.csv"
    assert [str(row) for row in read_corrections(corrector.path)] == [
        "legs swapped in frames 3 to 5",
        "right wrist placed in frame 10",
        "all disregarded in frames 18 to 19",
        "left wrist disregarded in frame 17",
    ]
    scene.track(keypoints=scene.keypoints, corrections=corrector.path, overwrite=True)
    assert StandIn.last.seen[10].keypoints[0, WRIST].tolist() == [50, 60, 1]


def test_it_adds_to_the_runs_table_and_keeps_one_written_by_hand(scene, tmp_path):
    path, text = (
        tmp_path / "mine.csv",
        "action;part;first;last;x;y;why\nplace;left_ankle;0;2;70;90;it rests\n",
    )
    path.write_text(text)
    corrector = jt.viz.Corrector(scene.track(keypoints=scene.keypoints, corrections=path), frame=1)
    Hands(corrector).click(72, 91)
    assert corrector.save().read_text() == text
    assert {row.first: row.pixel for row in read_corrections(path)} == {0: (70, 90), 1: (72, 91), 2: (70, 90)}


def test_rows_name_the_camera_and_the_person_where_there_are_several(scene, tmp_path):
    options = {"start": None, "smooth": False, "report": False, "keypoints": scene.keypoints}
    (run,) = scene.track(**options, person="all")
    with pytest.raises(jt.InputError, match="mark one, such as"):
        jt.viz.Corrector(scene.out)
    Hands(corrector := jt.viz.Corrector(run)).press("a")
    corrector.save()
    assert [row.person for row in read_corrections(scene.out / "corrections.csv")] == [0]

    camera = scene.cameras.read_text()
    scene.cameras.write_text(camera + camera.replace("cam_01", "cam_02"))
    run = scene.track(videos=None, keypoints=[scene.keypoints] * 2, out=tmp_path / "two")
    Hands(corrector := jt.viz.Corrector(run)).press("l", "c", "d")
    corrector.save()
    assert [row.camera for row in read_corrections(corrector.path)] == ["cam_01", "cam_02"]


def test_the_command_tells_a_run_from_a_video(scene, capsys):
    scene.track(detect=False)
    assert main(["mark", str(scene.out)]) == 2 and "no keypoints to correct" in capsys.readouterr().err
    scene.track(keypoints=scene.keypoints, overwrite=True)
    for source, advice in ((scene.out, "viz.Corrector"), (scene.video, "viz.Marker")):
        assert main(["mark", str(source)]) == 2 and advice in capsys.readouterr().err
