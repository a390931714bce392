"""Running each case on JAX's default device and, in a process of its own, on the CPU."""

import multiprocessing
import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from jaxtrack._check._cases import CASES

_TIMED_CALLS, _TIMED_SECONDS = 5, 0.5  # Calls go on until either is reached.


class Outcome(NamedTuple):
    """A case on one device: its answer, its quickest call once compiled, and whether all calls agreed."""

    mean: np.ndarray = np.array(np.nan)
    sd: np.ndarray = np.array(np.nan)
    seconds: float = np.nan
    repeats: bool = False
    error: str = ""


class Row(NamedTuple):
    """A case at one width. `gap` is between the two answers, in the CPU's standard deviations."""

    name: str
    width: int
    cpu_seconds: float
    seconds: float
    gap: float
    repeats: bool
    error: str

    @property
    def ok(self) -> bool:
        return self.gap <= CASES[self.name].tolerance


def device_name() -> str:
    return f"{jax.devices()[0].device_kind} with JAX {jax.__version__}"


def outcome(job: tuple[str, int], seed: int = 0) -> Outcome:
    """Any failure is an outcome too, so that one run shows all that a device cannot do."""
    laps: list[float] = []
    try:
        work = CASES[job[0]].make(job[1])
        first, repeats = jax.device_get(work(seed)), True
        while len(laps) < _TIMED_CALLS and sum(laps) < _TIMED_SECONDS:
            began = time.perf_counter()
            again = jax.block_until_ready(work(seed))
            laps.append(time.perf_counter() - began)
            repeats &= all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(again)))
    except Exception as error:
        return Outcome(error=f"{type(error).__name__}: {error}".splitlines()[0])
    mean, sd = (np.concatenate(jax.tree.leaves(part), axis=-1) for part in first)
    return Outcome(mean, sd, min(laps), repeats)


def gap(reference: Outcome, other: Outcome) -> float:
    """The larger RMS difference, of the estimates and of the spreads. It is NaN if any of them is."""
    unit = np.where(reference.sd > 0, reference.sd, 1)  # a point estimate has no spread
    differences = other.mean - reference.mean, other.sd - reference.sd
    return float(np.max([np.sqrt(np.mean((apart / unit) ** 2)) for apart in differences]))


def _use_cpu() -> None:
    jax.config.update("jax_platforms", "cpu")


def compared(names: Sequence[str], widths: int | None = None) -> Iterator[Row]:
    """A row for each of these cases at its first so many `widths`, as soon as it is known."""
    jobs = [(name, width) for name in names for width in CASES[name].widths[:widths]]
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _use_cpu)
    try:
        # An accelerator works while the CPU does. Two processes on the CPU take turns.
        references: Iterable[Outcome] = (
            (pool.submit(outcome, job).result() for job in jobs)
            if jax.default_backend() == "cpu"
            else pool.map(outcome, jobs)
        )
        for job, cpu in zip(jobs, references, strict=True):
            own = outcome(job)
            yield Row(*job, cpu.seconds, own.seconds, gap(cpu, own), own.repeats, own.error or cpu.error)
    finally:
        pool.shutdown(cancel_futures=True)
