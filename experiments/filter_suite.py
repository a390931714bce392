"""The standard models under the HMC, particle, ensemble and unscented filters, at equal CPU time.

The default `hmc_filter` sets the time. The particle and ensemble filters get as many members as fill it; the
unscented filter cannot use more. Compilation is left out.

The error of the mean is in posterior sds. The reference is quadrature, or for bearings and the Lorenz models
a large particle filter in float64, whose own noise is in the figures.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxtrack as jt
from experiments._report import Options, command, cpu_timed, publish, table
from experiments._standard_models import SCALAR, VECTOR, Problem, errors

PROBLEMS = SCALAR | VECTOR
PILOT_SIZE = 20_000  # large enough that time grows in proportion from there


@dataclasses.dataclass(frozen=True)
class Score:
    """Means over the runs, but for the evidence, whose error is a root mean square."""

    size: int | None
    seconds: float
    mean_error: float
    sd_share: float
    evidence_error: float
    flagged_share: float


def score(filter: jt.Filter, size: int | None, problem: Problem, runs: int) -> Score:
    def once(seed: int) -> jt.Result:
        return jt.run(filter, jax.random.key(seed), problem.observations, problem.inputs)

    jax.block_until_ready(once(runs))
    results, seconds = cpu_timed(lambda: [once(seed) for seed in range(runs)])
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    found, flagged = errors(stacked, problem.reference), 1 - np.mean(stacked.health.ok)
    evidence = np.sqrt(np.mean(found.log_evidence**2))
    return Score(size, seconds / runs, found.mean.mean(), found.sd_share.mean(), evidence, flagged)


def at_equal_time(make: Callable[..., jt.Filter], problem: Problem, seconds: float, runs: int) -> Score:
    pilot = score(make(problem.model, PILOT_SIZE), PILOT_SIZE, problem, 1)
    size = int(float(f"{PILOT_SIZE * seconds / pilot.seconds:.2g}"))
    return score(make(problem.model, size), size, problem, runs)


def compare(name: str, runs: int) -> dict[str, Score]:
    problem = PROBLEMS[name]()
    scores = {"HMC": score(jt.hmc_filter(problem.model), 256, problem, runs)}
    if name in SCALAR:
        bare = jt.hmc_filter(problem.model, summarise=jt.FittedSummary(nodes=False))
        scores["HMC, no nodes"] = score(bare, 256, problem, runs)
    for method, make in ("particle", jt.particle_filter), ("ensemble", jt.ensemble_kalman_filter):
        scores[method] = at_equal_time(make, problem, scores["HMC"].seconds, runs)
    return scores | {"unscented": score(jt.unscented_kalman_filter(problem.model), None, problem, 1)}


def draw(scores: dict[str, dict[str, Score]]) -> Figure:
    figure = Figure(figsize=(7, 1.5 + 0.35 * len(scores)), layout="constrained")
    ax = figure.add_subplot(xscale="log", xlabel="RMS error of the mean, in posterior sds")
    for method, marker in zip(
        ("HMC", "HMC, no nodes", "particle", "ensemble", "unscented"), "o.s^x", strict=True
    ):
        values = [row[method].mean_error if method in row else np.nan for row in scores.values()]
        ax.plot(values, range(len(scores)), marker, label=method)
    ax.set_yticks(range(len(scores)), list(scores))
    ax.invert_yaxis()
    ax.grid(axis="y", color="0.9")
    figure.legend(loc="outside upper center", ncols=5)
    return figure


def main(options: Options, models: Sequence[str] = (), runs: int = 4) -> dict[str, Any]:
    """Compare the filters on the standard models.

    Args:
        options: the options that every experiment takes.
        models: the models to run; by default all, or with --quick only Lorenz 63.
        runs: seeds for each filter.
    """
    if unknown := set(models) - set(PROBLEMS):
        raise jt.InputError(f"--models takes {', '.join(PROBLEMS)}; got {', '.join(sorted(unknown))}")
    names = models or (["lorenz63"] if options.quick else PROBLEMS)
    scores = {name: compare(name, 1 if options.quick else runs) for name in names}
    header = (
        "Model",
        "Filter",
        "Size",
        "CPU s",
        "Error of mean",
        "Sds within 20%",
        "Error of evidence",
        "Flagged",
    )
    rows = [
        [name, method, f"{one.size:,}" if one.size else "", *dataclasses.astuple(one)[1:]]
        for name, row in scores.items()
        for method, one in row.items()
    ]
    figures = {
        name: {method: dataclasses.asdict(one) for method, one in row.items()} for name, row in scores.items()
    }
    publish(options, "filter_suite", draw(scores), [table(header, rows)], figures)
    return figures


if __name__ == "__main__":
    command(main)
