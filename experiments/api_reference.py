"""Write docs/api.md from the public names and the first paragraphs of their docstrings."""

import ast
import importlib
import inspect
import itertools
from pathlib import Path
from typing import Any

_PACKAGES = (
    "inference",
    "pipeline",
    "io",
    "measure",
    "detect",
    "tracker",
    "cues",
    "motion",
    "lifting",
    "body",
    "vision",
    "exemplars",
    "viz",
)
_INTRODUCTION = """# API reference

Every public name, with its required arguments; `…` stands for the optional ones, which `help()` describes.
The names of `jaxtrack.inference`, and `track`, `load`, `demo` and `Run`, are also at the top level. Bad input
raises `jaxtrack.InputError`, a `ValueError`. `python -m experiments.api_reference` writes this page.
"""


def _constants(folder: Path) -> dict[str, str]:
    """The strings that follow assignments in a package."""
    found = {}
    for file in folder.rglob("*.py"):
        for first, second in itertools.pairwise(ast.parse(file.read_text("utf-8")).body):
            if isinstance(first, ast.Assign | ast.AnnAssign) and isinstance(second, ast.Expr):
                target = first.targets[0] if isinstance(first, ast.Assign) else first.target
                found[ast.unparse(target)] = str(getattr(second.value, "value", ""))
    return found


def _call(name: str, value: Any) -> str:
    parameters = inspect.signature(value).parameters.values()
    required = [p.name for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    if inspect.isclass(value) and (len(required) > 4 or not parameters):
        return name
    return f"{name}({', '.join(required + ['…'] * (len(required) < len(parameters)))})"


def main() -> None:
    lines = [_INTRODUCTION]
    for name in _PACKAGES:
        package = importlib.import_module(f"jaxtrack.{name}")
        constants = _constants(Path(package.__path__[0]))
        lines += [f"## `jaxtrack.{name}`\n", "| Name | Purpose |", "|---|---|"]
        for member in sorted(package.__all__, key=str.lower):
            value = getattr(package, member)
            title, text = (
                (_call(member, value), inspect.getdoc(value))
                if callable(value)
                else (member, constants.get(member))
            )
            summary = " ".join((text or "").split("\n\n")[0].split()).replace("|", r"\|")
            lines.append(f"| `{title}` | {summary} |")
        lines.append("")
    (Path(__file__).parents[1] / "docs" / "api.md").write_text("\n".join(lines), encoding="utf-8")


if __name__ == "__main__":
    main()
