"""Filling the page with a run's numbers and words."""

import html
from pathlib import Path

from jaxtrack._writing import replacing
from jaxtrack.io.runs import Run

REPORT = "report.html"


def write_report(run: Run, path: Path | None = None) -> Path:
    """Write the page, by default in the run's folder."""
    path = path or run.folder / REPORT
    lines = "".join(f"<p>{html.escape(line)}</p>" for line in (*run.summary().split("\n"), *run.notes))
    with replacing(path) as partial:
        partial.write_text(f'<!doctype html><meta charset="utf-8">{lines}', "utf-8", "replace")
    return path
