"""`report.html` in a real browser: on a desktop, on a phone and on paper."""

import dataclasses
import io
import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image

from jaxtrack.viz.report import write_report
from jaxtrack.viz.usual import usual_band
from tests.io.scene import CALIBRATION

pytestmark = pytest.mark.slow

MARKUP = "</script><img src=x onerror=document.title=1><b>$script ${x}"
DESKTOP = {"viewport": {"width": 1280, "height": 800}}
PHONE = {"viewport": {"width": 390, "height": 844}, "is_mobile": True, "has_touch": True}
KNEE = "[data-angle=knee_flexion]"
JUMP_EVENTS = {"off": "take-off", "strike": "landing"}
MEASURED = {
    "measures.csv": """measure,side,value,low,high,unit,activity,note,number
steps,both,7,7,7,,walk,,
cadence,both,112.3,110.1,114.6,steps/min,walk,,
step_length,left,0.713,0.68,0.75,m,walk,,
step_width,both,,,,m,walk,"Too uncertain (± 0.1 m); film from the <i>front.",
step_length,right,0.651,0.62,0.69,m,walk,,
flight_time,both,0.501,0.499,0.503,s,jump,,1
flight_time,both,0.47,,,s,jump,,2
""",
    "events.csv": "time,side,event,time_sd\n0.2,left,strike,0.01\n0.48,right,off,0.01\n",
    "cycles.csv": "angle,side,percent,degrees,low,high,activity\n"
    + "".join(f"knee_flexion,{s},{p},{p / 2},,,walk\n" for s in ("left", "right") for p in (0, 50, 100)),
}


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
    contexts, faults = [], []

    def opened(path, device=DESKTOP):
        contexts.append(browser.new_context(offline=True, **device))
        page = contexts[-1].new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on(
            "request",
            lambda request: request.url.startswith(("file:", "blob:", "data:")) or faults.append(request.url),
        )
        page.goto(path.as_uri())
        return page

    yield opened
    for context in contexts:
        context.close()
    assert not faults


@pytest.fixture
def measured(scene):
    """The report of a run with a video, measures, events and gait cycles."""
    run = scene.track(overlay=True, report=False)
    for name, text in MEASURED.items():
        (run.folder / name).write_text(text)
    return write_report(run)


def overlay_is_red(page):
    """Whether the frame on show has the border of a lost one."""
    video = page.locator("video")
    video.evaluate("""async (video) => {
        while (video.seeking || video.readyState < 2) await new Promise((done) => setTimeout(done, 20));
    }""")
    shown = np.asarray(Image.open(io.BytesIO(video.screenshot())), int)
    edge = shown[2:6, shown.shape[1] // 2 - 50 : shown.shape[1] // 2 + 50]
    return (edge[..., 0] - edge[..., 1]).mean() > 100


def cells(page, table, name):
    row = page.locator(f"{table} tbody tr", has_text=name).first
    return [" ".join(text.split()).replace("−", "-") for text in row.locator("td").all_inner_texts()]


def with_interval(value, margin):
    return f"{round(value)}° ({round(value - margin)} to {round(value + margin)})"


@pytest.mark.parametrize("embedded", [True, False])
def test_one_slider_moves_the_video_the_skeleton_and_the_plots(scene, visit, tmp_path, monkeypatch, embedded):
    if not embedded:
        monkeypatch.setattr("jaxtrack.viz.report._video._LARGEST_EMBEDDED", 0)
    run, path = scene.track(overlay=True, frames="3:"), scene.out / "report.html"
    page = visit(path.rename(tmp_path / "alone.html") if embedded else path)
    knees = np.degrees(run.poses[:, run.body.dofs.index("left_knee_flexion")])
    pictures, margin = set(), 1.645 * np.degrees(0.05)
    for frame in (6, 7, 8, 9):
        page.locator("#slider").fill(str(frame - 3))
        lost = frame in (7, 8)
        # The stand-in's poses are white noise, which may pass for a hop.
        events = [f", {e.side} {JUMP_EVENTS[e.event]}" for e in run.events if round(25 * e.time) == frame]
        now = f"{frame / 25:.2f} s, frame {frame}" + ", tracking lost" * lost + "".join(events)
        assert page.inner_text("#now") == now
        reading = "not seen" if lost else with_interval(knees[frame - 3], margin)
        assert page.inner_text(f"{KNEE} span.left") == f"left {reading}"
        assert overlay_is_red(page) == lost
        pictures.add(page.inner_html("#space"))
    page.locator("#space").drag_to(page.locator("#space"), target_position={"x": 120, "y": 20})
    assert len(pictures | {page.inner_html("#space")}) == 5
    page.locator(f"{KNEE} .area").click(position={"x": 2, "y": 50})
    assert page.inner_text("#now").endswith("frame 3")
    page.click("#play")
    page.locator("#now", has_text="frame 19").wait_for()
    kept = knees[~run.lost]
    assert cells(page, "#ranges", "Knee flexion")[:3] == [
        with_interval(kept.min(), margin),
        with_interval(kept.max(), margin),
        with_interval(np.ptp(kept), margin * 2**0.5),
    ]


def test_users_text_stays_text_and_odd_runs_draw(scene, visit, tmp_path):
    scene.cameras.write_text(f"{CALIBRATION}name = '{MARKUP}'")
    run = scene.track(out=tmp_path / "<i>walk & run")
    run = dataclasses.replace(run, notes=(MARKUP,), poses=np.where(run.lost[:, None], np.nan, run.poses))
    page = visit(write_report(run, overwrite=True))
    assert page.inner_text("h1") == "<i>walk & run" and page.inner_text("#notes") == MARKUP
    assert MARKUP in page.text_content("#details") and not page.locator("img, i").count()
    assert page.is_visible("#image") and not page.is_visible("#video")
    for frames in ("0:1", "7:9"):
        page = visit(scene.track(out=tmp_path / frames[0], frames=frames).folder / "report.html")
    assert "never seen" in page.inner_text("#ranges") and "DO NOT TRUST" in page.inner_text("header")


def test_a_walks_cycles_lie_on_the_usual_band_and_a_runs_do_not(scene, visit):
    run = scene.track(report=False)
    for name in ("measures.csv", "cycles.csv"):
        head, _, rows = MEASURED[name].partition("\n")
        (run.folder / name).write_text(f"{head}\n{rows}{rows.replace('walk', 'run')}")
    page = visit(write_report(run))
    walk, running = (page.locator(f".cycles[data-activity={name}]") for name in ("walk", "run"))
    assert "CMU" in walk.inner_text() and "not a diagnosis" in walk.inner_text()
    assert running.locator(".curve").count() == 2
    assert not running.locator(".usual").count() and "CMU" not in running.inner_text()
    # The curves span 0 to 50°, and the plot grows to hold the whole band.
    band, curve = (
        walk.locator(name).first.evaluate("path => [path.getBBox().y, path.getBBox().height]")
        for name in ("path.usual", ".curve")
    )
    assert band[0] > 0 and sum(band) < 100
    assert 50 * band[1] / curve[1] == pytest.approx(np.ptp(usual_band("walk", "knee_flexion")[:, 1:]), abs=1)


def test_it_leads_with_the_measures_and_marks_the_events(measured, visit):
    page = visit(measured)
    assert page.locator("h2").all_inner_texts()[:3] == ["Walking", "Jumps", "Moment by moment"]
    assert cells(page, "#measures", "Steps") == ["7", "", ""]
    assert cells(page, "#measures", "Cadence") == ["112 (110 to 115)", "", ""]
    assert cells(page, "#measures", "Step length") == ["", "0.71 (0.68 to 0.75)", "0.65 (0.62 to 0.69)"]
    assert cells(page, "#measures", "Step width")[0] == "withheld note 1"
    assert page.inner_text("#measures ol") == "Too uncertain; film from the <i>front."
    assert cells(page, ".each", "1") + cells(page, ".each", "2") == ["0.501 (0.499 to 0.503)", "0.470"]
    assert page.locator(".cycles .curve").count() == 2
    marks = page.locator("#timeline .event").evaluate_all(
        "marks => marks.map((mark) => mark.x1.baseVal.value)"
    )
    assert marks == pytest.approx([100 * 5 / 19, 100 * 12 / 19])
    for button, now in [("later", "5, left foot strike"), ("later", "12, right toe-off"), ("earlier", "5,")]:
        page.click(f"#{button}")
        assert f"frame {now}" in page.inner_text("#now")
    page.locator("#motion").evaluate("section => section.scrollIntoView()")
    video, *plots = (part.bounding_box() for part in page.locator("#video, #plots .plot").all())
    assert len(plots) == 3 and all(0 < box["y"] < 800 - box["height"] for box in [video, *plots])
    assert all(video["x"] + video["width"] < box["x"] for box in plots)


def test_back_returns_to_what_was_shown(measured, visit):
    def shown():
        controls = page.locator("input, select").evaluate_all("all => all.map((control) => control.value)")
        return controls, page.inner_text("#now"), page.inner_html("#plots"), page.inner_html("#space")

    page = visit(measured)
    first = shown()
    page.locator(f"{KNEE} select").select_option("elbow_flexion")
    page.click("#add")
    page.click("#front")
    page.locator("#slider").fill("8")
    page.wait_for_function("() => history.state?.state.row === 8")
    before = shown()
    page.goto("about:blank")
    page.go_back()
    assert shown() == before != first and overlay_is_red(page)


def test_fingers_scroll_and_pinch_the_page_and_only_a_sideways_drag_moves_a_view(measured, visit):
    page = visit(measured, PHONE)
    screen = page.context.new_cdp_session(page)

    def touch(selector, *fingers):
        """Each finger goes from one offset from the middle to another. Gives how far the page scrolled."""
        page.locator(selector).evaluate("element => element.scrollIntoView({block: 'center'})")
        box, top = page.locator(selector).bounding_box(), page.evaluate("scrollY")
        middle = np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])
        for step, share in enumerate([*np.linspace(0, 1, 6), 1, 1]):
            places = [middle + start + share * np.subtract(end, start) for start, end in fingers]
            points = [{"x": x, "y": y, "id": i} for i, (x, y) in enumerate(places)]
            kind = "touchMove" if step else "touchStart"
            screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        page.wait_for_timeout(150)  # a finger at rest does not fling the page
        screen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        return page.evaluate("scrollY") - top

    def shown():
        return page.inner_text("#now"), page.inner_html("#space")

    def width():
        """Of the trunk on the screen."""
        return page.locator("#space .bone:not(.left, .right)").evaluate_all(
            "bones => Math.max(...bones.map((bone) => bone.getBBox().width))"
        )

    assert page.evaluate("document.documentElement.scrollWidth") == 390
    first = shown()
    for selector in (f"{KNEE} .area", "#space"):
        assert touch(selector, [(40, 50), (55, -70)]) > 50 and shown() == first
    touch("#space", [(0, 0), (90, 0)])
    assert shown()[0] == first[0] and shown()[1] != first[1]
    page.tap("#side")
    side = width()
    page.tap("#front")
    assert width() > 0.3 > 2 * side
    page.tap("#reset")
    assert shown() == first
    touch(f"{KNEE} .area", [(0, 0), (160, 0)])
    assert page.inner_text("#now").endswith("frame 19")
    page.locator(f"{KNEE} .area").tap(position={"x": 2, "y": 50})
    assert shown() == first
    touch("#space", [(-20, 0), (-100, 0)], [(20, 0), (100, 0)])
    assert shown() == first and page.evaluate("visualViewport.scale") > 1.5


def test_paper_shows_each_plot_whole_with_its_cursor_at_the_time_shown(measured, visit, tmp_path):
    if not shutil.which("pdftoppm"):
        pytest.skip("there is no Poppler on the path")
    page = visit(measured)
    for _ in range(5):
        page.click("#add")
    page.locator("#slider").fill("15")
    assert not overlay_is_red(page)
    # Inks that nothing else has, to find each plot's title, box and cursor. Backgrounds are not printed.
    page.add_style_tag(
        content="#plots select { color: #f0f } #plots .area { outline: 2px solid #0f0 }"
        ".cursor { border-left: 2px solid #0ff } #space { outline: 2px solid #ff0 }"
        "#still { filter: grayscale(1) }"
    )
    page.pdf(path=tmp_path / "a.pdf", format="A4")
    subprocess.run(["pdftoppm", "-r", "96", tmp_path / "a.pdf", tmp_path / "sheet"], check=True)
    sheets = [np.asarray(Image.open(path), int) for path in sorted(tmp_path.glob("sheet*"))]

    def inked(sheet, *colour):
        return np.abs(sheet - colour).max(-1) < 80

    def bands(marked):
        return np.flatnonzero(np.diff(marked.any(1), prepend=False, append=False)).reshape(-1, 2)

    plots = [(sheet, *rows) for sheet in sheets for rows in bands(inked(sheet, 0, 255, 0))]
    assert len(plots) == 8 and len({id(sheet) for sheet, _, _ in plots}) > 1
    for sheet, top, bottom in plots:
        assert inked(sheet[max(top - 35, 0) : top], 255, 0, 255).any()
        left, right = np.flatnonzero(inked(sheet[top:bottom], 0, 255, 0).any(0))[[0, -1]]
        cursor = np.flatnonzero(inked(sheet[top:bottom], 0, 255, 255).mean(0) > 0.8)
        assert (cursor.mean() - left) / (right - left) == pytest.approx(15 / 19, abs=0.01)
        assert (np.abs(sheet[top:bottom, left:right] - (184, 85, 0)).max(-1) < 40).sum() > 200
    (sheet,) = (sheet for sheet in sheets if inked(sheet, 255, 255, 0).any())
    rows, columns = np.nonzero(inked(sheet, 255, 255, 0))
    film, figure = np.split(sheet[rows.min() : rows.max()], [columns.min()], 1)
    assert (figure.max(-1) < 60).sum() > 200  # the trunk and the head
    assert (np.abs(film - 128).max(-1) < 60).mean() > 0.4  # the video's noise
