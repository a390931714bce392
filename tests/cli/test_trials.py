import shutil

import pytest

import jaxtrack as jt
from jaxtrack.cli import main
from jaxtrack.pipeline import track_trials
from tests.io.scene import StandIn

QUIET = {"quiet": True, "overlay": False}


def test_a_bad_trial_does_not_stop_the_rest(scene, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    for name in ("a[1]", "c"):
        shutil.copy(scene.video, f"{name}.mp4")
        shutil.copy(scene.keypoints, f"{name}.csv")
    (tmp_path / "b.mp4").write_text("not a video")
    (tmp_path / "b.csv").write_text("nor keypoints")
    words = "track --trials a[1].mp4 b.mp4 c.mp4 --keypoints {stem}.csv --out out --no-overlay"
    assert main(words.split()) == 2
    errors = capsys.readouterr().err.splitlines()
    assert "b.mp4" in errors[0] and errors[1] == "jaxtrack: error: 1 of 3 trials failed: b"
    assert sorted(path.name for path in scene.out.iterdir()) == ["a[1]", "c"]
    assert jt.load("out/c").inputs["keypoints"] == [str(tmp_path / "c.csv")]


def test_trials_of_one_name_get_their_folders_names(scene, tmp_path):
    for day in ("mon", "tue"):
        (tmp_path / day).mkdir()
        shutil.copy(scene.keypoints, tmp_path / day / "walk.csv")
    runs = track_trials(sorted(tmp_path.glob("*/walk.csv")), out=scene.out, solver="filter", **QUIET)
    assert list(runs) == ["mon-walk", "tue-walk"] and StandIn.last.seen[0].images == ()
    folders = [tmp_path / "mon", tmp_path / "wed"]
    runs = track_trials(folders, out=scene.out, keypoints="{trial}/*.csv", **QUIET)
    assert len(runs["mon"]) == 20 and "no such file" in str(runs["wed"])


def test_one_file_cannot_serve_every_trial(scene):
    with pytest.raises(jt.InputError, match="named after each trial"):
        track_trials([scene.video], out=scene.out, keypoints=scene.keypoints)
