"""Imports point one way, and the reference lists the whole public surface."""

import ast
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = "_numerics inference vision body motion lifting cues exemplars tracker detect measure io viz"
LAYERS += " pipeline _check cli"
RANK = {name: rank for rank, name in enumerate(LAYERS.split())}
PACKAGES = sorted(file.parent.name for file in ROOT.glob("jaxtrack/*/__init__.py"))


def imported(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_point_down_and_use_no_other_packages_private_names(package):
    for file in (ROOT / "jaxtrack" / package).rglob("*.py"):
        for name in imported(file):
            top, other, *within = [*name.split("."), ""]
            if top == "jaxtrack" and other in RANK and other != package:
                assert RANK[other] < RANK[package], (file.name, name)
                assert not any(part.startswith("_") for part in within), (file.name, name)
            assert top not in ("av", "matplotlib") or RANK[package] >= RANK["io"], (file.name, name)


def test_every_package_has_its_place_and_the_modules_that_all_share_import_none():
    assert set(PACKAGES) <= set(RANK)
    for file in ROOT.glob("jaxtrack/_[a-z]*.py"):
        assert not any(name.split(".")[1:2] == [package] for name in imported(file) for package in PACKAGES)


@pytest.mark.parametrize("package", [name for name in PACKAGES if name not in ("cli", "_check", "_numerics")])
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
