"""A user's corrections: the table, what it does to keypoints, and a run that takes it."""

import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.body import JOINTS
from jaxtrack.cli import main
from jaxtrack.io import Keypoints
from jaxtrack.io.keypoints import corrected, corrections_text, read_corrections
from tests.io.scene import KEYPOINTS, StandIn
from tests.io.walker import RIG, TIMES, gathered, joints_at, noted, seen_by

WALK = seen_by(RIG[0], joints_at(TIMES)).astype("f")
FRAMES = np.arange(len(WALK))
WRIST, ANKLE, HEEL, TOE = (JOINTS.index(f"left_{part}") for part in ("wrist", "ankle", "heel", "big_toe"))
LEGS = np.arange(JOINTS.index("left_hip"), len(JOINTS))
ASTRAY = np.array([70, -60, 0], "f")


@pytest.fixture
def table(tmp_path):
    def write(*rows):
        path = tmp_path / "mine.csv"
        path.write_text("\n".join(["action,part,first,last,x,y,camera,person", *rows]))
        return path

    return write


def marks(joint, *frames):
    return [f"place,{JOINTS[joint]},{f},,{WALK[f, joint, 0]},{WALK[f, joint, 1]}" for f in frames]


def spoilt(frames, *joints):
    points = WALK.copy()
    points[np.ix_(frames, joints)] += ASTRAY
    return points


def misses(points, path, frames=FRAMES, times=TIMES):
    found = corrected(Keypoints(frames, points[frames]), times, read_corrections(path))
    assert found.frames.tolist() == frames.tolist()
    return np.linalg.norm((found.points - WALK[frames])[..., :2], axis=-1)


def test_a_swap_takes_the_depths_along_and_comes_before_the_other_rows(table):
    depths, twins = np.tile(np.arange(len(JOINTS), dtype="f"), (90, 1)), LEGS.reshape(-1, 2)[:, ::-1].ravel()
    points, deep = WALK.copy(), depths.copy()
    points[10:21, LEGS], deep[10:21, LEGS] = points[10:21, twins], deep[10:21, twins]
    rows = read_corrections(table("disregard,left foot,20,21", "Swap,Legs,10,20"))
    found, expected = corrected(Keypoints(FRAMES, points, deep), TIMES, rows), WALK.copy()
    expected[20:22, [ANKLE, HEEL, TOE]] = 0
    np.testing.assert_array_equal(found.points, expected)
    np.testing.assert_array_equal(found.depths[:20], depths[:20])


def test_marks_a_few_frames_apart_mend_the_frames_between_and_no_others(table):
    miss = misses(spoilt(range(30, 43), WRIST), table(*marks(WRIST, 30, 36, 42)))
    assert miss[30:43, WRIST].max() < 0.1 * np.linalg.norm(ASTRAY) and np.count_nonzero(miss) <= 13


def test_one_mark_reaches_the_neighbours_that_are_wrong_alike_and_spares_those_that_are_right(table):
    miss = misses(spoilt(range(33, 38), WRIST), table(*marks(WRIST, 35)))[:, WRIST]
    assert miss[33:38].max() < 0.1 * np.linalg.norm(ASTRAY) and not miss[:33].any() and not miss[38:].any()
    assert misses(spoilt([35], WRIST), table(*marks(WRIST, 35))).max() < 1e-3


def test_a_mark_on_a_frame_that_the_detector_passed_over_moves_those_beside_it(table):
    miss = misses(spoilt(range(34, 37), WRIST), table(*marks(WRIST, 35)), FRAMES[::2], TIMES / 2)
    assert miss.max() < 2


def test_the_foot_goes_with_its_ankle_only_if_it_strayed_with_it(table):
    for joints in ([ANKLE], [ANKLE, HEEL, TOE]):
        assert misses(spoilt([35], *joints), table(*marks(ANKLE, 35))).max() < 1e-3


def test_joints_can_be_placed_where_nothing_was_detected(table):
    frames, rows = np.r_[:30, 50:90], read_corrections(table(*marks(WRIST, 38, 41), "place,nose,45,46,7,8"))
    found = corrected(Keypoints(frames, WALK[frames]), TIMES, rows)
    assert np.setdiff1d(found.frames, frames).tolist() == [38, 39, 40, 41, 45, 46]
    assert found.at(46)[0].tolist() == [7, 8, 1] and np.abs(found.at(40) - WALK[40])[WRIST].max() < 3
    assert noted(gathered(keypoints=Keypoints(frames, WALK[frames]), corrections=rows), "needs 6 limb joints")


def test_the_table_reads_alike_from_a_spreadsheet_and_as_we_write_it(table):
    path = table("swap,arms,3,9", "place,left_wrist,5,,10.5,20,side,1")
    rows = read_corrections(path)
    for text in (
        corrections_text(rows),
        "My notes\r\nPart;Action;First;Last;X;Y;Why;Person;Camera\r\nArms;swap;3;9;;;crossed\r\n;;;\r\n"
        "LWrist;place;5;5;10,5;20;;1;side\r\n",
    ):
        path.write_text(text, encoding="utf-8-sig")
        assert read_corrections(path) == rows


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("move,legs,1,2", "must be swap, place or disregard"),
        ("swap,left_knee,1,2", "swap takes legs"),
        ("place,legs,1,,5,5", "place takes one joint"),
        ("disregard,tail,1,2", "not 'tail'"),
        ("swap,legs,,2", "needs a frame"),
        ("swap,legs,1.5,2", "not a frame number"),
        ("swap,legs,5,2", "before the first"),
        ("swap,legs,20,25", "no frame 20"),
        ("swap,legs,1,2,5,5", "takes no x or y"),
        ("place,nose,1,,5", "needs x and y"),
        ("place,nose,1,,900,5", "far outside the image"),
        ("place,nose,1,,0.4,0.5", "not shares"),
        ("place,nose,2,4,5,5", "placed twice in frame 3"),
        ("swap,legs,1,2,,,side", "camera must be one of cam_01"),
        ("swap,legs,1,2,,,,1", "needs --person 1"),
    ],
)
def test_a_bad_row_gets_one_message_with_its_line(scene, table, capsys, row, cause):
    words = [*scene.words, "--keypoints", scene.keypoints, "--corrections", table("place,nose,3,,6,6", row)]
    assert main([*map(str, words), "--out", str(scene.out)]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert "mine.csv, line 3" in message and cause in message and not scene.out.exists()


def test_corrections_need_keypoints_and_must_leave_some(scene, table):
    with pytest.raises(jt.InputError, match="this run has none"):
        scene.track(detect=False, corrections=table("swap,legs,1,2"))
    with pytest.raises(jt.InputError, match="no keypoints are left"):
        scene.track(keypoints=scene.keypoints, corrections=table("disregard,all,0,999"))


def test_each_row_goes_to_the_camera_that_it_names(table):
    views = [seen_by(camera, joints_at(TIMES)) for camera in RIG]
    rows = ["disregard,all,10,19,,,side", *(f"disregard,nose,30,31,,,{view}" for view in range(3))]
    inputs = gathered(keypoints=views, cameras=RIG, corrections=read_corrections(table(*rows)))
    assert [len(view.frames) for view in inputs.keypoints] == [90, 80, 90]
    assert np.argwhere(inputs.disregarded).tolist() == [[30, 0], [31, 0]]
    assert noted(inputs, "Corrected in side: all disregarded in frames 10 to 19; nose")
    with pytest.raises(jt.InputError, match=r"line 2.*one of front, side, back"):
        gathered(keypoints=views, cameras=RIG, corrections=read_corrections(table("swap,legs,1,2")))


def test_the_filter_gets_corrected_keypoints_and_resuming_notices_a_change(scene, table):
    given = {"keypoints": scene.keypoints, "frames": ":18"}
    rows = [
        "place,left_wrist,3,,50,60",
        "disregard,all,10,12",
        "disregard,left_heel,15,15",
        "swap,arms,19,19",
    ]
    run = scene.track(**given, corrections=table(*rows))
    assert StandIn.last.seen[3].keypoints[0, WRIST].tolist() == [50, 60, 1]
    assert [frame.index for frame in StandIn.last.seen if frame.absent] == [10, 11, 12]
    assert np.flatnonzero(run.unseen[:, HEEL]).tolist() == [10, 11, 12, 15]
    assert any(note.startswith("Corrected: left wrist placed in frame 3; all") for note in run.notes)
    assert "Outside the frames that are tracked: arms swapped in frame 19." in run.notes
    assert scene.track(**given, corrections=table(*rows), resume=True).complete
    for other in (table(*rows[:-1]), None):
        with pytest.raises(jt.InputError, match="differs in its corrections"):
            scene.track(**given, corrections=other, resume=True)
    table().rename(scene.out / "corrections.csv")
    assert any("is not used" in note for note in scene.track(**given, overwrite=True).notes)


def test_a_trial_takes_its_own_corrections_if_it_has_any(scene, table, tmp_path):
    other = tmp_path / "other.csv"
    other.write_text(scene.keypoints.read_text())
    table("swap,legs,1,2").rename(tmp_path / "other_fixes.csv")
    options = {
        "solver": "filter",
        "smooth": False,
        "cameras": scene.cameras,
        "overlay": False,
        "report": False,
    }
    options |= {"out": scene.out, "corrections": "{stem}_fixes.csv", "quiet": True}
    runs = jt.pipeline.track_trials([scene.keypoints, other], **options)
    assert [any("Corrected" in note for note in run.notes) for run in runs.values()] == [False, True]
    np.testing.assert_allclose(StandIn.last.seen[1].keypoints[0, ANKLE], KEYPOINTS[ANKLE + 1], atol=0.01)


def test_the_fit_follows_a_placed_joint_and_leaves_a_disregarded_span_lost(table, monkeypatch):
    monkeypatch.setattr("jaxtrack.tracker.Tracker", None)  # The filter must not be asked to bridge the span.
    monkeypatch.setattr("jaxtrack.pipeline._footage._is_still", lambda *_: True)
    options = {"cameras": RIG[0], "height": 1.7, "frame_rate": 30, "overlay": False, "report": False}
    # The forearm keeps its length, or the fit would see through the fault by itself.
    points, elbow = WALK.copy(), WALK[20:32, WRIST - 2, :2]
    points[20:32, WRIST, :2] = elbow + (WALK[20:32, WRIST, :2] - elbow) @ np.array([[0.8, -0.6], [0.6, 0.8]])
    options |= {"keypoints": points, "quiet": True}
    video = np.broadcast_to(np.uint8(0), (90, 720, 1280, 3))
    rows = [*marks(WRIST, 20, 26, 31), "disregard,all,50,69", "disregard,all,80,80"]
    plain, run = (jt.track(video, **options, corrections=path) for path in (None, table(*rows)))
    before, after = (
        np.linalg.norm(r.joints_2d[20:32, 0, WRIST] - WALK[20:32, WRIST, :2], axis=1).mean()
        for r in (plain, run)
    )
    assert before > 20 and after < 8
    assert np.flatnonzero(run.lost).tolist() == [*range(50, 70), 80] and run.unseen[run.lost].all()
    assert "or was disregarded, in 21 frames" in run.summary()
