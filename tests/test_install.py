"""The package as users install it. Its dependencies are borrowed from this environment, not downloaded."""

import os
import re
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

PROJECT = Path(__file__).parents[1]
SOURCES = ("jaxtrack", "pyproject.toml", "README.md", "LICENSE", ".gitignore")
PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation")


def run(*words, cwd=None):
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "GIT_"))
    }
    process = subprocess.run(words, cwd=cwd, env=environment, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    return process.stdout


def test_importing_loads_no_plotting_or_video_library():
    script = "import sys, jaxtrack; jaxtrack.Model; print({'av', 'matplotlib', 'PIL'} & set(sys.modules))"
    assert run(sys.executable, "-c", script).strip() == "set()"


def built_wheel(source):
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", source / "dist", source)
    return next((source / "dist").glob("*.whl"))


def git_url(source):
    author = ("-c", "user.name=Test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    for words in (["init"], ["add", "."], [*author, "commit", "--message", "Copy"]):
        run("git", *words, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("package", [built_wheel, git_url])
def test_an_installed_copy_runs_the_demo(tmp_path, package):
    source, home = tmp_path / "source", tmp_path / "environment"
    source.mkdir()
    for name in SOURCES:
        (shutil.copytree if (PROJECT / name).is_dir() else shutil.copy)(PROJECT / name, source / name)
    venv.create(home, symlinks=os.name != "nt")
    paths = sysconfig.get_paths("venv", {"base": home, "platbase": home})
    # A folder named in a .pth file joins the path, but its own .pth files, and so the checkout, do not.
    Path(paths["purelib"], "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    python = shutil.which("python", path=paths["scripts"])
    run(python, *PIP[1:], "install", *OFFLINE, "--ignore-installed", package(source), cwd=tmp_path)
    shutil.rmtree(source, ignore_errors=True)

    installed = Path(run(python, "-c", "import jaxtrack; print(*jaxtrack.__path__)", cwd=tmp_path).strip())
    assert installed.is_relative_to(home)
    assert sorted(os.listdir(installed / "fitted")) == sorted(os.listdir(PROJECT / "jaxtrack" / "fitted"))
    printed = run(shutil.which("jaxtrack", path=paths["scripts"]), "demo", cwd=tmp_path)
    millimetres, pixels = re.search(r"True error.* (\d+) mm in 3D, ([\d.]+) px", printed).groups()
    assert float(millimetres) < 150 and float(pixels) < 5
    assert (tmp_path / "jaxtrack-demo" / "overlay.mp4").stat().st_size > 10_000
