"""What the experiments share: their options, their clock, and the writing of tables, figures and JSON."""

import dataclasses
import json
import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

import jax
import numpy as np
import tyro
from matplotlib.figure import Figure

from jaxtrack import InputError

T = TypeVar("T")


def _default_data() -> Path:
    return Path(os.environ.get("JAXTRACK_DATA", Path(__file__).parents[2] / "shared" / "data"))


@dataclasses.dataclass(frozen=True)
class Options:
    """The options that every experiment takes."""

    data: Path = dataclasses.field(default_factory=_default_data)
    """Folder that holds bsds/, clips/ and cmu/; JAXTRACK_DATA sets the default."""
    quick: bool = False
    """Run a small version, as the tests do."""
    json: Annotated[Path | None, tyro.conf.arg(metavar="FILE")] = None
    """Write the measured figures to this file."""
    out: Path = Path("results")
    """Folder for the figure and the table."""


def command(main: Callable[..., Any]) -> None:
    """Call `main` with the command line's arguments; a user's error ends with status 2 and one message."""
    try:
        tyro.cli(main, config=(tyro.conf.OmitArgPrefixes, tyro.conf.FlagCreatePairsOff))
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


def cpu_timed(call: Callable[[], T]) -> tuple[T, float]:
    """A call's result and the CPU seconds of all the process's threads, which other load hardly changes."""
    start = time.process_time()
    result = jax.block_until_ready(call())
    return result, time.process_time() - start


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """A Markdown table, with floats to three significant digits."""

    def cell(value: Any) -> str:
        if isinstance(value, float | np.floating):
            return f"{float(f'{value:.3g}'):,g}"
        return str(value)

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def publish(
    options: Options, name: str, figure: Figure, tables: Sequence[str], figures: Mapping[str, Any]
) -> None:
    """Print the tables, and write them, the figure and (on request) the measured figures."""
    text = "\n\n".join(tables)
    print(text)
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / f"{name}.md").write_text(text + "\n", encoding="utf-8")
    figure.savefig(options.out / f"{name}.png", dpi=110)
    print(f"\nWrote {options.out / name}.png and .md")
    if options.json is not None:
        options.json.parent.mkdir(parents=True, exist_ok=True)
        options.json.write_text(json.dumps(figures, indent=2, default=lambda value: value.tolist()) + "\n")
