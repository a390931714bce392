import pytest

import jaxtrack as jt
from tests.io.scene import StandIn, write_scene


@pytest.fixture
def scene(tmp_path, monkeypatch):
    """Input files, with the stand-in in the tracker's place. `scene.track(...)` tracks them."""
    monkeypatch.setattr("jaxtrack.tracker.Tracker", StandIn)
    files = write_scene(tmp_path)

    def track(**changes):
        options = {"videos": files.video, "out": files.out, "start": files.start, "cameras": files.cameras}
        return jt.track(**options | {"overlay": False, "quiet": True} | changes)

    files.track = track
    return files
