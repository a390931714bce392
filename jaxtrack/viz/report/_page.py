"""Filling the page with a run's numbers and words.

Words and tables are plain HTML, so they show where scripts do not run, as in a mail program's preview. All
that a user wrote is escaped, or travels as JSON that the script only ever sets as text. The page's policy
lets that one script run, and lets nothing reach a network.
"""

import base64
import hashlib
import json
from importlib import resources
from pathlib import Path
from string import Template

from jaxtrack._errors import InputError
from jaxtrack._writing import creating
from jaxtrack.io.runs import Run, load
from jaxtrack.viz.report import _words
from jaxtrack.viz.report._angles import Angle, angles_of
from jaxtrack.viz.report._content import content
from jaxtrack.viz.report._markup import Markup, joined, tag
from jaxtrack.viz.report._measures import measure_tables
from jaxtrack.viz.report._ranges import range_tables
from jaxtrack.viz.report._video import carried

REPORT, _BLURRED, _WITHOUT_VIDEO = REPORTS = ("report.html", "report_blurred.html", "report_no_video.html")
"""The default names. Writing the plain report again must never put a face back into one meant for sharing."""
_SCRIPTS = ("shared.js", "plot.js", "figure.js", "page.js")


def _resource(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


def _caption(run: Run, video: bool, blur_face: bool) -> str:
    if not video or not run.overlay:
        return "The joints as the camera saw them. This report holds no video."
    if blur_face:
        return (
            "The person's face is blurred, and the whole picture where the head was not followed. "
            "Other people's faces are not blurred."
        )
    return "The fitted body, drawn on the video. Check that it stays on the person."


def _terms(pairs: list[tuple[str, str]]) -> Markup:
    return joined(tag("div", tag("dt", term), tag("dd", text)) for term, text in pairs)


def _parts(run: Run, angles: list[Angle]) -> dict[str, Markup]:
    notes = [_words.plain(note, run) for note in run.notes] or ["Nothing was noted."]
    return {
        "title": joined([run.folder.resolve().name]),
        "facts": _terms(_words.facts(run)),
        "warnings": joined(tag("p", line, kind="warning") for line in _words.warnings(run)),
        "measures": measure_tables(run.measures, {point.activity for point in run.cycles}),
        "far_side": joined(tag("p", line, id="far-side") for line in filter(None, [_words.far_side(run)])),
        "ranges": range_tables(run, angles),
        "sightings": joined(tag("li", line) for line in _words.sightings(run)),
        "notes": joined(tag("li", note) for note in notes),
        "details": _terms(_words.details(run)),
    }


def write_report(
    run: Run | str | Path,
    path: str | Path | None = None,
    *,
    overwrite: bool = False,
    video: bool = True,
    blur_face: bool = False,
) -> Path:
    """Write a run's measures, video and angles as one page that needs no network, and return its path.

    Args:
        run: a result, or its folder.
        path: by default `report.html`, `report_blurred.html` or `report_no_video.html` in its folder.
        overwrite: replace a file that exists.
        video: if False, the page shows a stick figure, and holds no picture of anyone.
        blur_face: blur the tracked person's face, and the whole of any frame in which the head was not
            followed. Other people's faces are not blurred.
    """
    run = run if isinstance(run, Run) else load(run)
    name = _WITHOUT_VIDEO if not video else _BLURRED if blur_face else REPORT
    path = Path(path or run.folder / name)
    if path.parent.resolve() == run.folder.resolve() and path.name.lower() in REPORTS[: REPORTS.index(name)]:
        raise InputError(
            f"{path}: measuring writes this report again, with more in view; choose another name"
        )
    if not len(run):
        raise InputError(f"{run.folder}: has no frame to report")
    with creating(path, overwrite) as partial:
        angles, script = angles_of(run), "\n".join(map(_resource, _SCRIPTS))
        numbers = content(run, angles, carried(run, path, blur_face) if video else {})
        page = Template(_resource("page.html")).substitute(
            _parts(run, angles),
            caption=joined([_caption(run, video, blur_face)]),
            style=_resource("page.css"),
            script=script,
            digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            content=json.dumps(numbers, allow_nan=False).replace("<", "\\u003c"),
        )
        partial.write_bytes(page.encode(errors="replace"))
    return path
