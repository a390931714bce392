"""Imports point one way, and the reference lists the whole public surface."""

import ast
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["inference", "vision", "body", "motion", "cues", "exemplars", "tracker", "io viz", "cli"]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer.split()}


def imported(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", RANK)
def test_imports_point_down_and_use_the_engines_public_names(package):
    for file in (ROOT / "jaxtrack" / package).glob("*.py"):
        for name in imported(file):
            top, other, *_ = [*name.split("."), ""]
            assert top != "jaxtrack" or RANK.get(other, -1) <= RANK[package], (file.name, name)
            assert package == "inference" or not name.startswith("jaxtrack.inference._"), (file.name, name)
            assert top not in ("av", "matplotlib") or RANK[package] >= RANK["io"], (file.name, name)


@pytest.mark.parametrize("package", [name for name in RANK if name != "cli"])
def test_the_reference_lists_every_public_name(package):
    sections = (ROOT / "docs" / "api.md").read_text("utf-8").split("\n## ")
    (section,) = (text for text in sections if text.startswith(f"`jaxtrack.{package}`"))
    listed = set(re.findall(r"^\| `(\w+)", section, re.MULTILINE))
    assert listed == set(importlib.import_module(f"jaxtrack.{package}").__all__)


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], (
                    anchor
                )
