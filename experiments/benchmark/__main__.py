"""Run the benchmarks. A row is a module `_NAME.py` with `measure(bench) -> Section`, listed in `ROWS`."""

import importlib
import json as json_format
import os
import platform
from importlib.metadata import version
from pathlib import Path

from experiments._report import Options, command, table
from experiments.benchmark._harness import Bench, default_peers
from jaxtrack import InputError

ROWS = (
    "bootstrap",
    "kalman",
    "compilation",
    "ess",
    "paths",
    "path_growth",
    "scaling",
    "batch",
    "tracker",
    "tracker_length",
    "tracker_growth",
    "careful",
    "live",
)


def main(
    rows: tuple[str, ...] = ROWS,
    json: Path | None = None,
    peers: Path | None = None,
    quick: bool = False,
    data: Path | None = None,
) -> None:
    """Time jaxtrack and its peers, each in a fresh process, and check their answers.

    Args:
        rows: Which benchmarks to run.
        json: Write the measured figures to this file.
        peers: Folder for the peers' environments, which are made on first use. By default, in the user's
            cache.
        quick: Run small sizes, to check that everything works. The ratios then mean little.
        data: Folder that holds clips/squat, for the tracker's rows; JAXTRACK_DATA sets the default.
            Without it they use a rendered walk.
    """
    if unknown := [row for row in rows if row not in ROWS]:
        raise InputError(f"no benchmark is called {unknown[0]!r}; choose from {', '.join(ROWS)}")
    if json is not None:
        json.parent.mkdir(parents=True, exist_ok=True)
    bench = Bench(peers or default_peers(), quick, data or Options().data)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    machine = {
        "platform": platform.platform(),
        "cores": cores,
        "python": platform.python_version(),
        "jax": version("jax"),
    }
    figures: dict = {"machine": machine, "quick": quick}
    for row in rows:
        section = importlib.import_module(f"experiments.benchmark._{row}").measure(bench)
        print(f"\n## {section.title}\n\n{table(section.header, section.lines)}\n", flush=True)
        for name, ratio in section.ratios.items():
            print(f"{name}: {ratio:.2f}")
        figures |= section.ratios | {
            row: [dict(zip(section.header, line, strict=True)) for line in section.lines]
        }
        if json is not None:  # After every row, so that a later failure loses nothing.
            json.write_text(json_format.dumps(figures, indent=2, default=float) + "\n", encoding="utf-8")


if __name__ == "__main__":
    command(main)
