import gc
import os
import sys
from pathlib import Path

import pytest

gc.set_threshold(100_000)  # Tracing makes many objects, and few are garbage.


@pytest.fixture(scope="session")
def data():
    """The folder of clips, motion capture and sample files, which is not part of the project."""
    folder = Path(os.environ.get("JAXTRACK_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no test data at {folder}; set JAXTRACK_DATA")
    return folder


@pytest.fixture(autouse=True)
def room_for_programs():
    """Compiled loops take memory maps. Linux allows a process 65,530, and XLA aborts when they run out."""
    yield
    maps = Path("/proc/self/maps")
    if "jax" in sys.modules and maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        sys.modules["jax"].clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def no_detector_unasked(request, monkeypatch):
    """Tests run as on a plain install, unless they are of the detector."""
    if "detect" not in request.node.nodeid:
        monkeypatch.setattr("jaxtrack.detect.available", lambda: False)
