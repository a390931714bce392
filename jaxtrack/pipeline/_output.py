"""The output folder while a run is being written.

The tables and `estimates.bin` grow by whole frames, so they are readable whenever the run stops.
Everything else is written under another name and then renamed.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from jaxtrack._errors import InputError
from jaxtrack._writing import partial_path
from jaxtrack.io.runs import (
    CHECKPOINT,
    DESCRIPTION,
    DETAILS,
    ESTIMATES,
    EXPORTED_FILES,
    FOLLOWED,
    MEASURE_FILES,
    OVERLAY,
    TABLES,
    Checkpoint,
    headers,
    plain_details,
    read_checkpoint,
    record_type,
    rows,
    to_records,
    write_checkpoint,
    write_description,
)
from jaxtrack.tracker import Estimate
from jaxtrack.vision import Camera
from jaxtrack.viz.report import REPORTS

_LOCK = ".jaxtrack.lock"
_GROWING = (*TABLES, DETAILS, ESTIMATES)
_OWN = (DESCRIPTION, CHECKPOINT, *_GROWING, FOLLOWED, OVERLAY, *MEASURE_FILES, *REPORTS, *EXPORTED_FILES)


def own_files(folder: Path) -> list[Path]:
    """The files there that a new run would replace or make stale."""
    return [folder / name for name in _OWN if os.path.lexists(folder / name)]


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and keep other runs out of it. A folder made for nothing is removed again."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    with ExitStack() as stack:
        for path in reversed(made):
            stack.callback(_remove_if_empty, path)
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: is a file, not a folder")
        folder.mkdir(parents=True, exist_ok=True)
        try:
            stack.enter_context(filelock.FileLock(folder / _LOCK, blocking=False))
        except (OSError, NotImplementedError) as error:
            # Other failures pass: some network file systems have no locks, and a folder may be read-only.
            another_users = isinstance(error, PermissionError) and (folder / _LOCK).exists()
            if another_users or isinstance(error, filelock.Timeout):
                raise InputError(f"{folder}: another run is writing to it; if not, remove {_LOCK}") from None
        stack.callback(_remove_lock, folder)
        yield


def _remove_lock(folder: Path) -> None:
    """Only its holder may. Windows refuses while it is open, and a file that is left does no harm."""
    with suppress(OSError):
        (folder / _LOCK).unlink()


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


class Output:
    """Appends estimates to a folder, and saves and restores checkpoints."""

    def __init__(
        self,
        folder: Path,
        description: dict[str, Any],
        cameras: Sequence[Camera],
        motion: Callable,
        disregarded: np.ndarray | None,
    ) -> None:
        """`motion` gives the cameras' rotation and zoom in a frame, or two Nones.

        `disregarded` is as in `Inputs`. Those joints are marked unseen, whatever the solver made of them.
        """
        self._motion, self._disregarded = motion, disregarded
        self.folder, self.description, self._cameras = folder, description, cameras
        self._sizes = [0] * len(_GROWING)

    @property
    def count(self) -> int:
        """How many frames are written."""
        return self._sizes[-1] // record_type(self.description).itemsize

    def begin(self) -> None:
        """Clear away an earlier run, and nothing else."""
        for path in own_files(self.folder):
            path.unlink()
        for name in _OWN:
            with suppress(FileNotFoundError, NotADirectoryError):
                partial_path(self.folder / name).unlink()
        for inner in {(self.folder / name).parent for name in _OWN} - {self.folder}:
            _remove_if_empty(inner)
        self.describe(status="running")
        self._write_headers()

    def _write_headers(self) -> None:
        lines = [*headers(self.description), "", ""]
        self._sizes = [
            (self.folder / name).write_bytes(line.encode())
            for name, line in zip(_GROWING, lines, strict=True)
        ]

    def resume(self, earlier: dict[str, Any], template: Any) -> Checkpoint:
        """Go back to the checkpoint, dropping what was written after it."""
        checkpoint = read_checkpoint(self.folder / CHECKPOINT, template)
        for name, size in zip(_GROWING, checkpoint.sizes, strict=True):
            path = self.folder / name
            if not path.is_file() or path.stat().st_size < size:
                raise InputError(f"{path}: has changed since the run stopped; start again with --overwrite")
        self.describe(status="running", samples=earlier["samples"], diagnostics=earlier["diagnostics"])
        self._truncate(checkpoint.sizes)
        for name in (OVERLAY, *MEASURE_FILES, *REPORTS):
            (self.folder / name).unlink(missing_ok=True)
        return checkpoint

    def describe(self, **changes: Any) -> None:
        """Update `run.json`."""
        self.description |= changes
        write_description(self.folder, self.description)

    def append(self, estimates: Sequence[Estimate]) -> None:
        """Add frames to every growing file, or to none."""
        if not estimates:
            return
        if not self.count:
            self.describe(samples=len(estimates[0].samples), diagnostics=list(estimates[0].diagnostics))
            self._write_headers()  # only now are the diagnostics' names known
        records = to_records(estimates, self.description)
        details = plain_details(records, self.description)
        for detail, estimate in zip(details, estimates, strict=True):
            known = estimate.unseen, estimate.lost_joints, *self._motion(estimate.index)
            for name, value in zip(("unseen", "lost_joints", "rotation", "zoom"), known, strict=True):
                detail[name] = detail[name] if value is None else value
            if self._disregarded is not None:
                detail["unseen"] |= self._disregarded[estimate.index]
        lines = [rows(*pair, self.description, self._cameras) for pair in zip(records, details, strict=True)]
        blocks = ["".join(table).encode(errors="replace") for table in zip(*lines, strict=True)]
        blocks += [details.tobytes(), records.tobytes()]
        try:
            for name, block in zip(_GROWING, blocks, strict=True):
                with (self.folder / name).open("ab") as file:
                    file.write(block)
        except BaseException:
            self._truncate(self._sizes)
            raise
        self._sizes = [size + len(block) for size, block in zip(self._sizes, blocks, strict=True)]

    def _truncate(self, sizes: list[int]) -> None:
        for name, size in zip(_GROWING, sizes, strict=True):
            os.truncate(self.folder / name, size)
        self._sizes = sizes

    def _sync(self) -> None:
        for name in _GROWING:
            with (self.folder / name).open("ab") as file:
                os.fsync(file.fileno())

    def save(self, state: Any, next_frame: int) -> None:
        """Make this the point that a resumed run goes on from."""
        self._sync()
        write_checkpoint(self.folder / CHECKPOINT, Checkpoint(state, next_frame, self._sizes))

    def complete(self) -> None:
        """Mark the run as finished."""
        self._sync()
        self.describe(status="complete")
        (self.folder / CHECKPOINT).unlink(missing_ok=True)
