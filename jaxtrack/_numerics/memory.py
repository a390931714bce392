"""Giving freed memory back to the system."""

import ctypes
import sys
from contextlib import suppress


def release_freed_memory() -> None:
    """glibc keeps what a thread has freed for that thread alone, and a compiler's threads free much."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
