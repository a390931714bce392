"""Writing files so that a failure never leaves half of one."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxtrack._errors import InputError


def partial_path(path: Path) -> Path:
    """Where a file is written before it takes its name."""
    return path.with_name(f".partial-{path.name}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a path to write to, which becomes `path` in one step if all goes well."""
    partial = partial_path(path)
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        if partial.is_file():
            partial.unlink()


def require_free(path: Path, overwrite: bool) -> None:
    """Refuse to replace a file unless asked to."""
    if path.exists() and not overwrite:
        raise InputError(f"{path}: already exists; choose another name, or replace it with --overwrite")


@contextmanager
def creating(path: Path, overwrite: bool) -> Iterator[Path]:
    """`replacing`, for a file that the user named."""
    try:
        require_free(path, overwrite)
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as partial:
            yield partial
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error})") from error


def set_aside(path: Path) -> Path:
    """Give a file a free name beside its own, such as `kept_1_table.csv`, and return that."""
    names = (path.with_name(f"kept_{number}_{path.name}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))
