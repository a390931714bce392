import os
import subprocess
import sys

import pytest

import jaxtrack as jt
from jaxtrack.cli import main
from jaxtrack.cli._cache import use_compile_cache
from jaxtrack.cli._main import _COMMANDS
from tests.io.scene import StandIn


@pytest.fixture(autouse=True)
def own_environment(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")})


def command(*words):
    return main([str(word) for word in words])


@pytest.mark.parametrize("words", [[], *([name] for name in _COMMANDS)], ids=str)
def test_help_loads_no_heavy_library(words):
    process = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxtrack.cli", *words, "--help"],
        capture_output=True,
        text=True,
    )
    loaded = {line.split("|")[-1].strip() for line in process.stderr.splitlines()}
    assert process.returncode == 0 and "usage: jaxtrack" in process.stdout
    assert "jaxtrack" in loaded and not loaded & {"jax", "numpy", "av", "matplotlib"}


def test_track_then_export(scene, capsys):
    flags = ["--frames", "0:10", "--no-smooth", "--dofs", "lower-body", "--seed", 3, "--no-overlay"]
    assert command(*scene.words, "--out", scene.out, *flags) == 0
    printed = capsys.readouterr()
    assert (
        "Note: The stand-in assumed" in printed.out and "LOST in 2 frames" in printed.out and not printed.err
    )
    settings, run = StandIn.last.settings, jt.load(scene.out)
    assert (settings.smooth, settings.tracked, run.seed, len(run), run.overlay) == (
        False,
        "lower-body",
        3,
        10,
        None,
    )
    assert command("export", scene.out, "--to", "TRC") == 0
    assert "LOST" in capsys.readouterr().out and (scene.out / "joints.trc").exists()


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("track missing.mp4 --out out", "missing.mp4"),
        ("track start.csv --out out", "start.csv"),
        ("track video.mp4 --start video.mp4 --out out", "video.mp4"),
        ("track video.mp4 --cameras start.csv --out out", "start.csv"),
        ("track video.mp4 --keypoints cameras.toml --out out", "cameras.toml"),
        ("track video.mp4 --out start.csv", "start.csv"),
        ("track video.mp4 --out start.csv/out", "start.csv"),
        ("track video.mp4 --preset slow --out out", "slow"),
        ("track video.mp4 --filter magic --out out", "magic"),
        ("track video.mp4 --height tall --out out", "--height"),
        ("track video.mp4", "--out"),
        ("export . --to trc", "no run"),
        ("mark video.mp4 --frame 99", "no frame 99"),
        ("mark video.mp4 --out start.csv", "already exists"),
        ("dance", "dance"),
    ],
)
def test_a_mistake_gets_status_2_and_one_line(scene, tmp_path, monkeypatch, capfd, words, named):
    monkeypatch.chdir(tmp_path)
    assert command(*words.split()) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert line.startswith("jaxtrack: error: ") and named in line
    assert not scene.out.exists()


def test_the_demo_replaces_only_its_own_run(scene, tmp_path, capsys):
    for _ in range(2):
        assert len(jt.demo(tmp_path / "demo", frames=2, overlay=False)) == 2
    assert capsys.readouterr().out.count("Replacing the earlier demo") == 1
    scene.track()
    assert command("demo", "--out", scene.out) == 2
    assert len(jt.load(scene.out)) == 20


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other folders")
def test_the_compile_cache_is_the_users_unless_one_is_set(tmp_path):
    os.environ["JAX_COMPILATION_CACHE_DIR"] = chosen = str(tmp_path / "chosen")
    use_compile_cache()
    assert os.environ.pop("JAX_COMPILATION_CACHE_DIR") == chosen
    (usual := tmp_path / "cache" / "jaxtrack").mkdir(parents=True)
    usual.chmod(0o775)
    use_compile_cache()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == str(usual)
    assert os.stat(chosen).st_mode & 0o777 == usual.stat().st_mode & 0o777 == 0o700


@pytest.mark.skipif(sys.platform == "win32", reason="its permissions are not read")
@pytest.mark.parametrize(("mode", "used"), [(0o755, True), (0o770, False), (0o1777, False)])
def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, capsys, mode, used):
    (folder := tmp_path / "chosen").mkdir()
    folder.chmod(mode)
    os.environ |= {"JAX_COMPILATION_CACHE_DIR": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "true"}
    use_compile_cache()
    assert os.environ["JAX_ENABLE_COMPILATION_CACHE"] == str(used).lower()
    assert (f"others can write to {folder}" in capsys.readouterr().err) != used
