"""A process for each core or GPU, among which the command shares its trials."""

import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from tqdm import tqdm

from jaxtrack.cli._cache import use_trace_store

_WORKER_BYTES = 1.5e9  # of memory, while it compiles


def _cores() -> int:
    """Those that this process may use, and has memory for."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(AttributeError, ValueError):  # Windows does not say.
        count = min(count, int(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / _WORKER_BYTES))
    return max(count, 1)


def places(platform: str, devices: int, trials: int, jobs: int | None) -> list[int | None]:
    """The GPU of each worker, or None for one on the CPU. One process holds all of a TPU's chips."""
    if platform == "gpu":
        return [index % devices for index in range(min(jobs or devices, trials))]
    return [None] * (min(jobs or _cores(), trials) if platform == "cpu" else 1)


def _end_with_the_parent() -> None:
    parent: Any = multiprocessing.parent_process()
    parent.join()
    os._exit(1)


def _settle(free: Any, thresholds: tuple[int, ...]) -> None:
    """Prepare a worker. Only the command answers Ctrl-C."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    gc.set_threshold(*thresholds)
    tqdm.set_lock(threading.RLock())  # Its own would outlive a worker that is stopped.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PJRT_NPROC"):
        os.environ.setdefault(name, "1")
    if (gpu := free.get()) is not None:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Another worker may share it.
        import jax

        for name in ("jax_cuda_visible_devices", "jax_rocm_visible_devices"):
            jax.config.update(name, str(gpu))
    use_trace_store()


@contextmanager
def workers(trials: int, jobs: int | None) -> Iterator[Executor | None]:
    """A pool of `jobs` processes, by default one for each core or GPU; or None if one would do."""
    import jax

    chosen = places(jax.default_backend(), jax.local_device_count(), trials, jobs)
    if len(chosen) < 2:
        yield None
        return
    context, others = multiprocessing.get_context("spawn"), set(multiprocessing.active_children())
    free = context.SimpleQueue()
    for place in chosen:
        free.put(place)
    pool = ProcessPoolExecutor(len(chosen), context, _settle, (free, gc.get_threshold()))
    try:
        with jax.default_device(jax.devices("cpu")[0]):  # This process only reads the results.
            yield pool
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()  # An unfinished trial resumes from its last checkpoint.
        pool.shutdown(cancel_futures=True)
