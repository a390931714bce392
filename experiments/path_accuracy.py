"""The two smoothers of whole paths, with their defaults, against quadrature."""

from collections.abc import Callable

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxtrack as jt
from experiments._path_models import counts, heavy_tails, volatility
from experiments._report import Options, command, publish, table

_PROBLEMS: tuple[Callable, ...] = volatility, counts, heavy_tails
_MEASURES = ("mean's error, in sd", "sd's error, %", "runs that warned")


def main(options: Options, seeds: int = 3) -> None:
    """Smooth volatility, counts and a walk seen through Student-t noise.

    Args:
        options: where to write.
        seeds: of the data and the draws. Each figure is the worst over those, the steps and the components.
    """
    figure, results = Figure(figsize=(9, 7), layout="constrained"), {}
    for axes, make in zip(figure.subplots(3), _PROBLEMS, strict=True):
        problems = [make(20) if options.quick else make(seed=seed) for seed in range(seeds)]
        for smoother in jt.laplace_smoother, jt.hmc_smoother:
            found = []
            for seed, exact in enumerate(problems):
                paths = smoother(problems[0].model, jax.random.key(seed), exact.observations)
                errors = np.asarray((paths.mean - exact.mean) / exact.sd)
                found.append(
                    [abs(errors).max(), 100 * abs(paths.sd / exact.sd - 1).max(), not paths.health.ok]
                )
            figures = [*np.max(found, axis=0)[:2], int(np.array(found)[:, 2].sum())]
            results[f"{make.__name__}, {smoother.__name__}"] = dict(zip(_MEASURES, figures, strict=True))
            axes.plot(errors.reshape(len(errors), -1)[:, 0], linewidth=0.6, label=smoother.__name__)
        axes.set(title=make.__name__, xlabel="step", ylabel=_MEASURES[0])
        axes.legend()
    rows = [[name, *figures.values()] for name, figures in results.items()]
    publish(options, "path_accuracy", figure, [table(["Run", *_MEASURES], rows)], results)


if __name__ == "__main__":
    command(main)
