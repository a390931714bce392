"""BlazePose's two model files: finding them, fetching them once, and checking them.

They are inside the `mediapipe` 0.10.21 wheel, which cannot be a dependency because it needs NumPy 1. So pip,
as the user has configured it, downloads that wheel without installing it, and nothing in it is executed.

pip's rules for installing (constraints, hashes, a required virtual environment) are set aside for that
download. The settings of other installers are not read.
"""

import hashlib
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from tqdm import tqdm

from jaxtrack._errors import InputError

VARIABLE = "JAXTRACK_BLAZEPOSE"
PERSON_MODEL = "mediapipe/modules/pose_detection/pose_detection.tflite"
LANDMARK_MODEL = "mediapipe/modules/pose_landmark/pose_landmark_full.tflite"
SHA256 = {
    PERSON_MODEL: "9ba9dd3d42efaaba86b4ff0122b06f29c4122e756b329d89dca1e297fd8f866c",
    LANDMARK_MODEL: "e9a5c5cb17f736fafd4c2ec1da3b3d331d6edbe8a0d32395855aeb2cdfd64b9f",
}
_RELEASE = "mediapipe==0.10.21"
# The models are the same on every platform, so every machine asks for the one wheel that is known to exist.
_DOWNLOAD = (
    *("download", _RELEASE, "--no-deps", "--only-binary=:all:"),
    *("--platform=manylinux_2_28_x86_64", "--python-version=3.11", "--implementation=cp", "--abi=cp311"),
)
# These settings guard an environment, and nothing is installed. A variable overrides pip's own files too.
_NOT_AN_INSTALL = {
    **dict.fromkeys(("PIP_REQUIRE_VIRTUALENV", "PIP_REQUIRE_VENV", "PIP_REQUIRE_HASHES"), "0"),
    **dict.fromkeys(("PIP_CONSTRAINT", "PIP_REQUIREMENT"), os.devnull),
}
_BY_HAND = (
    f"On a machine with a network, run `pip {' '.join(_DOWNLOAD)}`, copy the wheel here, "
    f"and set {VARIABLE} to its path, or to a folder that holds it or its two models"
)

Models = dict[str, bytes]


def cache_folder() -> Path:
    """Where fetched models are kept."""
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    default = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return (Path(base) if base else Path.home() / default) / "jaxtrack" / "blazepose"


def load_models(quiet: bool = False) -> Models:
    """Both models: from the path in `VARIABLE`, else the cache, an installed `mediapipe`, or a download."""
    if given := os.environ.get(VARIABLE):
        try:
            return _read(Path(given).expanduser())
        except InputError as error:
            raise InputError(
                f"{error}; set {VARIABLE} to a wheel of {_RELEASE} or a folder of its models, or unset it"
            ) from None
    for place in _places():
        try:
            return _read(place)
        except InputError:
            continue
    models = _fetch(quiet)
    _keep(models)
    return models


def _places() -> Iterator[Path]:
    yield cache_folder()
    if installed := importlib.util.find_spec("mediapipe"):
        yield from (Path(folder).parent for folder in installed.submodule_search_locations or ())


def _read(place: Path) -> Models:
    """The checked models in a wheel, or in a folder that holds them, the wheel, or the unpacked wheel."""
    if not os.path.exists(place):
        raise InputError(f"{place}: no such file or folder")
    try:
        models = _from_folder(place) if place.is_dir() else _from_wheel(place)
    except (OSError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{place}: cannot be read ({error})") from None
    for member, digest in SHA256.items():
        name = PurePosixPath(member).name
        if member not in models:
            raise InputError(f"{place}: holds no {name}")
        if hashlib.sha256(models[member]).hexdigest() != digest:
            raise InputError(f"{place}: its {name} is damaged or of another release (the SHA-256 differs)")
    return models


def _from_wheel(wheel: Path) -> Models:
    with zipfile.ZipFile(wheel) as archive:
        return {member: archive.read(member) for member in SHA256 if member in archive.namelist()}


def _from_folder(folder: Path) -> Models:
    files = [(member, folder / name) for member in SHA256 for name in (member, PurePosixPath(member).name)]
    models = {member: file.read_bytes() for member, file in files if file.is_file()}
    wheels = sorted(folder.glob("mediapipe*-0.10.21-*.whl"))
    return _from_wheel(wheels[0]) if wheels and len(models) < len(SHA256) else models


def _pip() -> list[str]:
    if importlib.util.find_spec("pip"):
        return [sys.executable, "-P", "-m", "pip"]  # without -P, a pip.py in the working folder would run
    if (program := shutil.which("pip") or shutil.which("pip3")) and os.path.isabs(program):
        return [program]
    raise InputError(
        f"the detector's models must be fetched once, and there is no pip. Install it. Or: {_BY_HAND}"
    )


def _fetch(quiet: bool) -> Models:
    pip = _pip()
    with tempfile.TemporaryDirectory() as scratch:
        folder, log = Path(scratch, "wheel"), Path(scratch, "log")
        command = [*pip, *_DOWNLOAD, "--no-input", "--disable-pip-version-check", "--dest", str(folder)]
        # pip's temporary files go here too, where their size shows how far it has come.
        environment = os.environ | _NOT_AN_INSTALL | dict.fromkeys(("TMPDIR", "TEMP", "TMP"), scratch)
        with log.open("wb") as output:
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=environment
            )
            try:
                _wait(process, Path(scratch), quiet)
            finally:
                process.kill()
                process.wait()
        if process.returncode:
            lines = log.read_text("utf-8", "replace").strip().splitlines() or ["no message"]
            cause = next((line for line in reversed(lines) if line.startswith("ERROR")), lines[-1])
            raise InputError(
                f"the detector's models must be fetched once, and pip could not download {_RELEASE} "
                f"({cause.strip()}). Try again with a network. Or: {_BY_HAND}"
            )
        try:
            return _read(folder)
        except InputError as error:
            cause = str(error).removeprefix(f"{folder}: ")
            raise InputError(f"the download of {_RELEASE} is unusable: {cause}. {_BY_HAND}") from None


def _wait(process: subprocess.Popen, scratch: Path, quiet: bool) -> None:
    title = "fetching the detector's models (36 MB, once)"
    with tqdm(desc=title, unit="B", unit_scale=True, disable=quiet) as bar:
        while process.returncode is None:
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.2)
            with suppress(OSError):  # pip may move a file meanwhile
                size = max((file.stat().st_size for file in scratch.rglob("*.whl")), default=0)
                bar.update(max(0, size - bar.n))


def _keep(models: Models) -> None:
    """Store the models so that no reader, and no other run that is storing them, meets half a file."""
    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for member, content in models.items():
            name = PurePosixPath(member).name
            partial = folder / f"{name}.{os.getpid()}.partial"
            partial.write_bytes(content)
            partial.replace(folder / name)
    except OSError as error:
        warnings.warn(
            f"{folder}: cannot keep the detector's models ({error.strerror}), so each run will fetch them; "
            f"make it writable, or set {VARIABLE}",
            stacklevel=2,
        )
