"""Every Python block of the README and the docs runs. The blocks of a page share a namespace."""

import re
import sys
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^(<!-- not run -->\n+)?```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(text):
    """The code to run, padded so that a traceback gives the page's line numbers."""
    return [
        "\n" * text.count("\n", 0, found.start(2)) + found[2]
        for found in BLOCK.finditer(text)
        if not found[1]
    ]


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if blocks(page.read_text("utf-8"))
]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("docs_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)  # Dataclasses look up their module.
    for code in blocks(page.read_text("utf-8")):
        exec(compile(code, str(page), "exec"), module.__dict__)


def test_marked_blocks_are_skipped():
    assert blocks("<!-- not run -->\n```python\na\n```\n```python\nb\n```\n```sh\nc\n```\n") == [
        "\n" * 5 + "b\n"
    ]
