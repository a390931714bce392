"""Progress bars, for a terminal or a notebook."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

from tqdm import tqdm

from jaxtrack._numerics.compile import announcing

_Item = TypeVar("_Item")


def progress_bar(doing: str, total: int, quiet: bool, done: int = 0) -> tqdm:
    """A bar over frames. Where the output goes to a log, one line says what has begun."""
    shown = not quiet and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))
    if not (quiet or shown):
        print(f"{doing.capitalize()}: {total - done} frames.", flush=True)
    return tqdm(desc=doing, total=total, initial=done, unit="frame", disable=not shown, leave=False)


def noting_compilation(quiet: bool) -> AbstractContextManager:
    """Say once, if it happens, that the wait is for the compiler."""

    def say() -> None:
        tqdm.write("Compiling. Later runs with the same options will start sooner.")
        sys.stdout.flush()

    return nullcontext() if quiet else announcing(say)


def counted(items: Iterable[_Item], bar: tqdm) -> Iterator[_Item]:
    """The same items, each of which moves the bar on."""
    for item in items:
        yield item
        bar.update()
