"""`report.html`, in a real browser."""

import dataclasses
import io
import shutil

import numpy as np
import pytest
from PIL import Image

from jaxtrack.cli import main
from jaxtrack.viz.report import write_report
from jaxtrack.viz.report._page import _ranges
from tests.io.scene import CALIBRATION

MARKUP = "</script><img src=x onerror=document.title=1><b>$script ${x}"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (
        program := shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    ):
        pytest.skip("there is no Chromium on the path")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser):
    """Opens a page, and afterwards checks that it raised nothing and asked for nothing from a network."""
    context, faults = browser.new_context(offline=True), []
    page = context.new_page()
    page.on("pageerror", faults.append)
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on(
        "request",
        lambda request: request.url.startswith(("file:", "blob:", "data:")) or faults.append(request.url),
    )
    yield lambda path: page.goto(path.as_uri()) and page
    context.close()
    assert not faults


def drawn(page, selector):
    return page.locator(selector).evaluate("canvas => canvas.toDataURL()")


def overlay_is_red(page):
    """Whether the frame on show has the border of a lost one."""
    video = page.locator("video")
    video.evaluate("""async (video) => {
        while (video.seeking || video.readyState < 2) await new Promise((done) => setTimeout(done, 20));
    }""")
    shown = np.asarray(Image.open(io.BytesIO(video.screenshot())), int)
    edge = shown[2:6, shown.shape[1] // 2 - 50 : shown.shape[1] // 2 + 50]
    return (edge[..., 0] - edge[..., 1]).mean() > 100


@pytest.mark.slow
@pytest.mark.parametrize("embedded", [True, False])
def test_one_slider_moves_the_video_the_skeleton_and_the_plots(scene, visit, tmp_path, monkeypatch, embedded):
    if not embedded:
        monkeypatch.setattr("jaxtrack.viz.report._page._LARGEST_EMBEDDED_VIDEO", 0)
    run, path = scene.track(overlay=True, frames="3:"), scene.out / "report.html"
    page = visit(path.rename(tmp_path / "alone.html") if embedded else path)
    knees = np.degrees(run.poses[:, run.body.dofs.index("left_knee_flexion")])
    pictures = set()
    for frame in (6, 7, 8, 9):
        page.locator("#slider").fill(str(frame - 3))
        lost = frame in (7, 8)
        assert page.inner_text("#now") == f"frame {frame}, {frame / 25:.3f} s" + ", LOST" * lost
        assert page.inner_text("[data-angle=knee_flexion] .left").startswith(
            f"left {knees[frame - 3]:.0f}° ± 5"
        )
        assert overlay_is_red(page) == lost
        pictures.add(drawn(page, "#space"))
    page.locator("#space").drag_to(page.locator("#space"), target_position={"x": 20, "y": 20})
    assert len(pictures | {drawn(page, "#space")}) == 5
    page.locator("[data-angle=knee_flexion] canvas").click(position={"x": 42, "y": 50})
    assert page.inner_text("#now").startswith("frame 3,")
    page.click("#play")
    page.locator("#now", has_text="frame 19").wait_for()
    cells = page.locator("#ranges tr", has_text="left knee flexion").locator("td").all_inner_texts()
    kept = knees[~run.lost]
    assert cells[1:] == [f"{kept.min():.0f}", f"{kept.max():.0f}", f"{np.ptp(kept):.0f}", "2.9", "15"]


@pytest.mark.slow
def test_users_text_stays_text_and_odd_runs_draw(scene, visit, tmp_path):
    scene.cameras.write_text(f"{CALIBRATION}name = '{MARKUP}'")
    run = scene.track(out=tmp_path / "<i>walk & run")
    run = dataclasses.replace(run, notes=(MARKUP,), poses=np.where(run.lost[:, None], np.nan, run.poses))
    page = visit(write_report(run, overwrite=True))
    assert page.inner_text("h1") == "<i>walk & run" and page.inner_text("#notes") == MARKUP
    assert MARKUP in page.inner_text("#facts") and not page.locator("img, i").count()
    assert page.is_visible("#image") and not page.is_visible("#video")
    for frames in ("0:1", "7:9"):
        page = visit(scene.track(out=tmp_path / frames[0], frames=frames).folder / "report.html")
    assert "never measured" in page.inner_text("#ranges")


def test_the_command_writes_the_report_of_a_stored_run(scene, monkeypatch, tmp_path):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    written = (scene.track().folder / "report.html").read_bytes()
    assert main(["export", str(scene.out), "--to", "html"]) == 2
    assert main(["export", str(scene.out), "--to", "html", "--out", str(tmp_path / "copy.html")]) == 0
    assert (tmp_path / "copy.html").read_bytes() == written and b"The stand-in assumed" in written


def test_an_angle_whose_joints_were_unseen_has_no_range(scene):
    run = scene.track()
    feet = [name.endswith(("ankle", "heel", "toe")) for name in run.joint_names]
    run = dataclasses.replace(run, unseen=np.tile(feet, (len(run), 1)))
    measured = {row["name"]: row["frames"] for row in _ranges(run)}
    assert [measured[f"left_{joint}_flexion"] for joint in ("hip", "knee", "ankle")] == [18, 0, 0]
