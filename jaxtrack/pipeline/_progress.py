"""Progress bars, for a terminal or a notebook."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")


def progress_bar(doing: str, total: int, quiet: bool, done: int = 0) -> tqdm:
    """A bar over frames. Where the output goes to a log, one line says what has begun."""
    shown = not quiet and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))
    if not (quiet or shown):
        print(f"{doing.capitalize()}: {total - done} frames.", flush=True)
    return tqdm(desc=doing, total=total, initial=done, unit="frame", disable=not shown, leave=False)


def counted(items: Iterable[_Item], bar: tqdm) -> Iterator[_Item]:
    """The same items, each of which moves the bar on."""
    for item in items:
        yield item
        bar.update()
