"""`jit` for the tracker: CPU compiler options that suit many small loops, and a store of traced programs.

JAX's persistent cache saves compiling but not tracing, which takes the tracker several seconds. The command
therefore also keeps what it has traced, as `jax.export` writes it. A library user's own cues could change
without this package's files changing, so there the store stays off.
"""

import functools
import hashlib
import json
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from importlib.metadata import version
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxtrack._numerics import xla
from jaxtrack._numerics.memory import release_freed_memory
from jaxtrack._numerics.store import keep, kept, recalled
from jaxtrack._numerics.xla import cpu_options as cpu_options

_store: Path | None = None
# Held while a stored program is traced. Two threads that trace at once only delay each other's compiling.
_TRACING = threading.RLock()
_COMPILING = threading.Lock()  # The compiler uses every core itself, and half a gigabyte for each program.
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
    jax.config.update("jax_traceback_in_locations_limit", 0)  # source lines make programs slower to load


def in_background(work: Callable[[], object]) -> None:
    """Build programs in another thread, if traces are kept; a library user's process gets no such thread.

    An error is dropped: it will come again, in its proper place, if the program is needed.
    """
    if _store is not None:
        pool = ThreadPoolExecutor(1, "jaxtrack-compile")
        pool.submit(copy_context().run, work)
        pool.shutdown(wait=False)


@functools.cache
def _fingerprint() -> bytes:
    """All that a trace depends on, other than the function and its arguments."""
    package = Path(__file__).parents[1]
    files = sorted([*package.rglob("*.py"), *package.glob("fitted/*.npz")])
    versions = [version(name) for name in ("jax", "jaxlib", "equinox", "optax", "numpy")]
    settings = sorted(pair for pair in os.environ.items() if pair[0][:4] == "JAX_" and "CACHE" not in pair[0])
    facts = repr((versions, settings, jax.default_backend())).encode()
    return hashlib.sha256(b"\0".join([facts, *(file.read_bytes() for file in files)])).digest()


def _kind(leaf: Any) -> tuple:
    """What a trace depends on, as `jax.typeof` gives it but quicker."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    kind = getattr(leaf, "aval", None) or jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


class _Stored:
    """A program in the store. One thread reads and compiles it, and any other that needs it waits."""

    def __init__(self, key: str, options: xla.Options) -> None:
        self._key, self._options, self._lock = key.encode(), options, threading.Lock()
        self._traced: jax.export.Exported | None = None
        self._run: Callable | None = None
        self._is_new = False

    def traced(self, export: Callable[[], bytes]) -> jax.export.Exported:
        def anew() -> bytes:
            self._is_new = True
            return export()

        with _TRACING:
            if self._traced is None:
                assert _store is not None
                self._traced = jax.export.deserialize(bytearray(kept(_store, self._key, anew)))
            return self._traced

    def compiled(self, export: Callable[[], bytes]) -> Callable:
        traced = self.traced(export)
        with self._lock:
            if self._run is None:
                leaves = (jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in traced.in_avals)
                lowered = jax.jit(traced.call, compiler_options=cpu_options(self._options)).lower(*leaves)
                with _COMPILING if self._is_new else nullcontext():
                    self._run = lowered.compile()
                    release_freed_memory()
            return self._run


_loaded: dict[tuple[str, xla.Options], _Stored] = {}
_used: dict[tuple[str, xla.Options], None] = {}  # in the order of their first calls


def _stored(key: str, options: xla.Options) -> _Stored:
    return _loaded.setdefault((key, options), _Stored(key, options))


def _missing() -> bytes:
    raise LookupError("the program is no longer in the store")


@contextmanager
def preloading(purpose: str) -> Iterator[None]:
    """Load in the background the programs last used for this purpose. A wrong guess costs only time."""
    if _store is None:
        yield
        return
    folder, key = _store, _fingerprint() + purpose.encode()

    def load() -> None:
        for name, options in json.loads(recalled(folder, key) or "[]"):
            with suppress(LookupError):
                _stored(name, tuple(map(tuple, options))).compiled(_missing)

    in_background(load)
    yield
    keep(folder, key, json.dumps(list(_used)).encode())


class Program:
    """A function for one kind of arguments."""

    def __init__(self, function: Callable, structure: Any, kinds: tuple, options: xla.Options) -> None:
        def flat(*leaves: Any) -> Any:
            _announce()
            with jax.default_matmul_precision("highest"):
                return function(*jax.tree.unflatten(structure, leaves))

        flat.__name__, self._flat, self._kinds = function.__name__, flat, kinds
        self._run: Any = None
        if _store is None:
            self._run = jax.jit(flat, compiler_options=cpu_options(options))
        else:
            facts = f"{function.__module__}.{function.__qualname__}{structure, kinds}".encode()
            self._name = hashlib.sha256(_fingerprint() + facts).hexdigest(), options

    def _export(self) -> bytes:
        leaves = (jax.ShapeDtypeStruct(*kind[:2], weak_type=kind[2]) for kind in self._kinds)
        return bytes(jax.export.export(jax.jit(self._flat))(*leaves).serialize())

    def traced(self) -> jax.export.Exported:
        """The trace, made now or read back."""
        return _stored(*self._name).traced(self._export)

    def compiled(self) -> Callable:
        """The function of the arguments' leaves."""
        if self._run is None:
            _used[self._name] = None
            self._run = _stored(*self._name).compiled(self._export)
        return self._run


def tuned_jit(function: Callable, *, unoptimised: bool = False) -> Any:
    """`jax.jit` with full-precision products, for a function that only the host calls.

    It must return plain tuples, lists and dicts of arrays. `unoptimised` compiles faster, and runs slower.
    A first argument that may hold unknown code says so with `suits_quick_codegen = False`.
    The result's `program(*args)` gives the `Program` without running it.
    """
    programs: dict[tuple, dict[tuple, Program]] = {}  # by the kind of the first argument, then of the rest
    latest: tuple | None = None

    def of_first(first: Any) -> tuple[list, dict[tuple, Program]]:
        """A module cannot change, and is slow to flatten, so the latest is remembered."""
        nonlocal latest
        if (known := latest) is None or known[0] is not first or not isinstance(first, eqx.Module):
            leaves, structure = jax.tree.flatten(first)
            latest = known = first, leaves, programs.setdefault((structure, tuple(map(_kind, leaves))), {})
        return known[1:]

    def find(first: Any, *rest: Any) -> tuple[Program, list]:
        (head, own), (tail, structure) = of_first(first), jax.tree.flatten(rest)
        if (found := own.get(key := (structure, tuple(map(_kind, tail))))) is None:
            quick = xla.QUICK_CODEGEN * getattr(first, "suits_quick_codegen", True)
            whole = jax.tree.structure((first, *rest)), tuple(map(_kind, head + tail))
            found = own.setdefault(
                key, Program(function, *whole, xla.SMALL_LOOPS + quick + xla.UNOPTIMISED * unoptimised)
            )
        return found, head + tail

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        program, leaves = find(*args)
        return program.compiled()(*leaves)

    call.program = lambda *args: find(*args)[0]  # type: ignore[attr-defined]
    return call


def unoptimised_jit(function: Callable) -> Any:
    """`tuned_jit` for a function that runs a few times in a clip."""
    return tuned_jit(function, unoptimised=True)
