"""`jit` for the tracker: CPU compiler options that suit many small loops, and a store of traced programs.

JAX's persistent cache saves compiling but not tracing, which takes the tracker several seconds. The command
therefore also keeps what it has traced, as `jax.export` writes it. A library user's own cues could change
without this package's files changing, so there the store stays off.
"""

import functools
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtrack._numerics import xla
from jaxtrack._numerics.xla import cpu_options as cpu_options

_SMALL_LOOPS, _UNOPTIMISED = xla.SMALL_LOOPS, xla.UNOPTIMISED
_store: Path | None = None
_announcements: ContextVar[list[Callable[[], object]] | None] = ContextVar("announcements", default=None)


@contextmanager
def announcing(say: Callable[[], object]) -> Iterator[None]:
    """Call `say` before the first new program that this thread has to trace and compile."""
    token = _announcements.set([say])
    try:
        yield
    finally:
        _announcements.reset(token)


def _announce() -> None:
    if waiting := _announcements.get():
        waiting.pop()()


def keep_traces(folder: Path) -> None:
    """From now on, keep traced programs in this folder. Only for processes that run no code but ours."""
    global _store
    _store = folder


@functools.cache
def _fingerprint() -> bytes:
    """All that a trace depends on, other than the function and its arguments."""
    package = Path(__file__).parents[1]
    files = sorted([*package.rglob("*.py"), *package.glob("fitted/*.npz")])
    versions = [version(name) for name in ("jax", "jaxlib", "equinox", "optax", "numpy")]
    flags = sorted(
        item for item in os.environ.items() if item[0].startswith("JAX_") and "CACHE" not in item[0]
    )
    facts = repr((versions, flags, jax.default_backend())).encode()
    return hashlib.sha256(b"\0".join([facts, *(file.read_bytes() for file in files)])).digest()


def _stored(folder: Path, name: str, function: Callable, leaves: list) -> Callable:
    """`function(*leaves)`, traced now or read back. The file begins with a checksum of the rest."""
    path = folder / hashlib.sha256(_fingerprint() + name.encode()).hexdigest()
    with suppress(OSError):
        content = path.read_bytes()
        if content[:32] == hashlib.sha256(content[32:]).digest():
            return jax.export.deserialize(bytearray(content[32:])).call
    program = jax.export.export(jax.jit(function))(*leaves).serialize()
    with suppress(OSError):  # without room to keep it, the next run traces again
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            (Path(scratch) / path.name).write_bytes(hashlib.sha256(program).digest() + program)
            (Path(scratch) / path.name).replace(path)
    return jax.export.deserialize(program).call


def _kind(leaf: Any) -> tuple:
    """What a trace depends on, as `jax.typeof` gives it but quicker."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    kind = jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


def tuned_jit(function: Callable, *, unoptimised: bool = False) -> Callable:
    """`jax.jit` with full-precision products, for a function that only the host calls.

    It must return plain tuples, lists and dicts of arrays. `unoptimised` compiles faster, and runs slower.
    A first argument that may hold unknown code says so with `suits_quick_codegen = False`.
    """
    programs: dict[tuple, Callable] = {}

    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        key = structure, tuple(map(_kind, leaves))
        if (program := programs.get(key)) is None:

            def flat(*leaves: Any) -> Any:
                _announce()
                with jax.default_matmul_precision("highest"):
                    return function(*jax.tree.unflatten(structure, leaves))

            flat.__name__, name = function.__name__, f"{function.__module__}.{function.__qualname__}{key}"
            quick = getattr(args[0], "suits_quick_codegen", True)
            options = cpu_options(_SMALL_LOOPS + xla.QUICK_CODEGEN * quick + _UNOPTIMISED * unoptimised)
            traced = flat if _store is None else _stored(_store, name, flat, leaves)
            program = programs[key] = jax.jit(traced, compiler_options=options)
        return program(*leaves)

    return functools.wraps(function)(call)


def unoptimised_jit(function: Callable) -> Callable:
    """`tuned_jit` for a function that runs a few times in a clip."""
    return tuned_jit(function, unoptimised=True)
