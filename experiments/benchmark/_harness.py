"""Environments for the peers, and timing of one contender in a process of its own.

The peers' interpreters import this module and the rows, so at the top level those need only NumPy.
"""

import dataclasses
import hashlib
import importlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from importlib.metadata import distributions, version
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[2]


@dataclasses.dataclass(frozen=True)
class Section:
    """One benchmark's table, and the ratios that go at the top level of the JSON file."""

    title: str
    header: Sequence[str]
    lines: Sequence[Sequence[Any]]
    ratios: dict[str, float]


def default_peers() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "jaxtrack" / "peers"


def _older_python() -> str:
    """One for which MediaPipe 0.10.21 and NumPy 1 have wheels: this one, or another on PATH or pyenv's."""
    if sys.version_info < (3, 13):
        return sys.executable
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for minor in ("3.12", "3.11"):
        places = shutil.which(f"python{minor}"), *pyenv.glob(f"versions/{minor}.*/bin/python")
        for python in filter(None, places):
            if not subprocess.run([python, "-c", "import ensurepip"], capture_output=True).returncode:
                return str(python)
    raise OSError("some peers need Python 3.11 or 3.12; put one on PATH")


@dataclasses.dataclass(frozen=True)
class Bench:
    peers: Path
    quick: bool
    data: Path

    def environment(self, name: str, requirements: Sequence[str], *, older: bool = False) -> Path:
        """The interpreter of a virtual environment that holds these packages, made on first use."""
        base = _older_python() if older else sys.executable
        digest = hashlib.sha256(" ".join([os.path.realpath(base), *requirements]).encode()).hexdigest()[:8]
        folder = self.peers.absolute() / f"{name}-{digest}"
        python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
        if not (folder / "ready").exists():
            print(f"Installing {' '.join(requirements)} in {folder}", file=sys.stderr)
            _execute(f"making {folder}", [base, "-m", "venv", "--clear", folder])
            _execute(
                f"installing {name}",
                [python, "-m", "pip", "install", "--quiet", "--no-compile", *requirements],
            )
            (folder / "ready").touch()
        return python

    def jax_peers(self) -> Path:
        """The peers that use JAX, on the same version and accelerator as jaxtrack."""
        installed = {(package.name or "").replace("_", "-") for package in distributions()}
        plugins = {"jax-cuda12-plugin": "[cuda12]", "jax-cuda13-plugin": "[cuda13]", "libtpu": "[tpu]"}
        extra = next((extra for package, extra in plugins.items() if package in installed), "")
        peers = ["blackjax==1.7.1", "cuthbert==0.1.1", "dynamax==1.0.3", "numpyro==0.22.0"]
        # The samplers' density comes from jaxtrack's body, which imports these.
        shared = [f"{name}=={version(name)}" for name in ("equinox", "jaxtyping", "optax", "pillow")]
        shared.append(f"arviz-stats[xarray]=={version('arviz-stats')}")  # which counts effective draws
        return self.environment("jax", [f"jax{extra}=={version('jax')}", *shared, *peers])

    def call(self, function: Callable, python: Path | None = None, **arguments: Any) -> dict[str, Any]:
        """Call a row's function in a fresh process with no compilation cache. It returns a dict of arrays."""
        print(f"Running {function.__name__} {arguments}", file=sys.stderr)
        with tempfile.TemporaryDirectory() as folder:
            output = Path(folder) / "result.npz"
            job = json.dumps([function.__module__, function.__name__, arguments, str(output)])
            _execute(function.__name__, [python or sys.executable, "-m", __name__, job])
            with np.load(output) as arrays:
                return {name: array if array.ndim else array.item() for name, array in arrays.items()}


def variables(**settings: str) -> dict[str, str]:
    """The environment of a timed process. It may keep its bytecode, as an installed package has."""
    return {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"} | settings


def _execute(what: str, command: Sequence[Any]) -> None:
    environment = variables(JAX_ENABLE_COMPILATION_CACHE="false")
    done = subprocess.run(list(map(str, command)), cwd=ROOT, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise OSError(f"{what} failed:\n{done.stderr[-3000:]}")


def timed(call: Callable[[int], Any], repeats: int = 3, least: float = 2.0) -> tuple[dict[str, float], list]:
    """Times for `call(seed)`, and its results. The first call compiles; of the rest, the fastest counts.

    There are `repeats` of those, or as many more as fill `least` seconds. CPU time is their mean.
    """
    walls: list[float] = []
    results, cpus = [], []
    while len(walls) <= repeats or sum(walls[1:]) < least:
        wall, cpu = time.perf_counter(), time.process_time()
        result = call(len(walls))
        results.append(sys.modules["jax"].block_until_ready(result) if "jax" in sys.modules else result)
        walls.append(time.perf_counter() - wall)
        cpus.append(time.process_time() - cpu)
    # The CPU clock counts other threads only at its ticks, so its least reading would be too low.
    best, cpu = min(walls[1:]), float(np.mean(cpus[1:]))
    return {
        "seconds": best,
        "cpu_seconds": cpu,
        "compile_seconds": max(walls[0] - best, 0),
        "compile_cpu_seconds": max(cpus[0] - cpu, 0),
    }, results


if __name__ == "__main__":
    module, name, arguments, output = json.loads(sys.argv[1])
    np.savez(output, **getattr(importlib.import_module(module), name)(**arguments))
