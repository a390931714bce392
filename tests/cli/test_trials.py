import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.cli import main
from jaxtrack.cli._workers import places
from jaxtrack.pipeline import track_trials
from tests.io.scene import KEYPOINTS, StandIn, deeplabcut_table, write_scene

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


def test_an_executor_gives_the_runs_and_errors_that_one_process_does(scene, tmp_path):
    trials = [shutil.copy(scene.keypoints, tmp_path / name) for name in ("a.csv", "c.csv")]
    trials.insert(1, tmp_path / "b.csv")
    options = {"solver": "filter", "cameras": scene.cameras, "report": False, **QUIET}
    alone = track_trials(trials, out=tmp_path / "alone", **options)
    with ThreadPoolExecutor(2) as executor:
        shared = track_trials(trials, out=tmp_path / "shared", executor=executor, **options)
    assert list(shared) == ["a", "b", "c"] and str(shared["b"]) == str(alone["b"])
    for name in "ac":
        np.testing.assert_array_equal(shared[name].joints, alone[name].joints)


def test_each_core_or_gpu_gets_a_worker_while_there_are_trials(monkeypatch):
    monkeypatch.setattr("jaxtrack.cli._workers._cores", lambda: 3)
    assert [len(places("cpu", 1, *given)) for given in ((9, None), (2, None), (9, 5))] == [3, 2, 5]
    assert places("gpu", 2, 9, None) == [0, 1] and places("gpu", 2, 9, 3) == [0, 1, 0]
    assert places("tpu", 4, 9, None) == [None]


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Two trials for the real tracker, and a bad one, by paths that hold only in this working directory."""
    monkeypatch.chdir(tmp_path)
    write_scene(tmp_path)
    for name, shift in (("a", 0), ("c", 9)):
        (tmp_path / f"{name}.csv").write_text(deeplabcut_table([KEYPOINTS + np.array([shift, 0, 0])] * 20))
    (tmp_path / "b.csv").write_text("not keypoints")
    return ["a.csv", "b.csv", "c.csv"]


def assert_as_if_alone(run, trial):
    alone = jt.track(keypoints=trial, cameras="cameras.toml", report=False, **QUIET)
    np.testing.assert_allclose(run.joints, alone.joints, atol=1e-4)


@pytest.mark.slow
def test_a_dask_cluster_tracks_a_study(study, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(os.chdir, str(tmp_path.parent))
        options = {"cameras": "cameras.toml", "report": False, **QUIET}
        runs = track_trials(study, out="out", executor=client.get_executor(), **options)
    assert isinstance(runs["b"], jt.InputError) and "b.csv" in str(runs["b"])
    for name in "ac":
        assert_as_if_alone(runs[name], f"{name}.csv")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
def test_the_commands_workers_stop_with_it_and_resume(study, tmp_path):
    options = "--cameras", "cameras.toml", "--out", "out", "--jobs", "2", "--no-overlay", "--no-report"
    command = [sys.executable, "-m", "jaxtrack.cli", "track", "--trials", *study, *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        while not (tmp_path / "out" / "a").exists() and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGTERM)
        (line,) = process.communicate(timeout=60)[1].splitlines()  # The pipes close with the last worker.
    assert process.returncode == 130 and "--resume" in line
    done = subprocess.run([*command, "--resume"], capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.splitlines()[1:] == ["jaxtrack: error: 1 of 3 trials failed: b"]
    assert_as_if_alone(jt.load("out/c"), "c.csv")
