"""Work done beside the filter, and stopping it cleanly."""

import itertools
import signal
import threading
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

_Item = TypeVar("_Item")


def read_ahead(items: Iterator[_Item], depth: int = 4) -> Generator[_Item, None, None]:
    """The same items, and any error in its place, produced up to `depth` early by another thread."""
    end: Any = object()
    pool = ThreadPoolExecutor(1, "jaxtrack-read")
    try:
        pending = deque(pool.submit(next, items, end) for _ in range(depth))
        while (item := pending.popleft().result()) is not end:
            pending.append(pool.submit(next, items, end))
            yield item
    finally:
        pool.shutdown(cancel_futures=True)


def with_upcoming(items: Iterator[_Item]) -> Generator[tuple[_Item, Iterator[_Item]], None, None]:
    """Each item, with those after it, which are produced only if asked for. An error waits for its place."""
    waiting: deque[_Item] = deque()
    errors: list[Exception] = []

    def fetch() -> bool:
        count = len(waiting)
        try:
            waiting.extend(itertools.islice(items, 1))
        except Exception as error:
            errors.append(error)
        return len(waiting) > count

    def upcoming() -> Iterator[_Item]:
        yield from list(waiting)
        while not errors and fetch():
            yield waiting[-1]

    while waiting or (not errors and fetch()):
        yield waiting.popleft(), upcoming()
    if errors:
        raise errors[0]


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into an event, so that a frame can finish. A second one interrupts at once."""
    requested = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield requested
        return

    def request(*_: object) -> None:
        if requested.is_set():
            raise KeyboardInterrupt
        requested.set()

    # A signal that the program ignores or handles in its own way is left alone.
    numbers = [
        n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) is signal.default_int_handler
    ]
    for number in numbers:
        signal.signal(number, request)
    try:
        yield requested
    finally:
        for number in numbers:
            signal.signal(number, signal.default_int_handler)
