"""The people tracker under each filter that it offers, on the first frames of two clips.

Every filter has the default cues and motion model, and its own default size. Figures are medians over the
seeds. The time is the least over the seeds, so with two or more it leaves out compiling.
"""

from matplotlib.figure import Figure

from experiments._report import Options, command, publish, table
from experiments.accuracy import CASES, median_scores
from jaxtrack.tracker import FILTERS

_MEASURES = ("px", "world_mm", "cover90")


def main(options: Options, seeds: int = 3) -> None:
    """Track `walk` and `squat` from their 3D starts with every filter.

    Args:
        options: the data folder and where to write.
        seeds: how many seeds each figure is the median of.
    """
    names, cases, frames = list(FILTERS), CASES[:2], slice(75)
    if options.quick:
        names, frames, seeds = names[:1], slice(6), 1
    results = {
        name: {case.clip: median_scores(options, case, seeds, frames, filter=name) for case in cases}
        for name in names
    }
    seconds = {name: sum(clip["cpu_seconds"] for clip in found.values()) for name, found in results.items()}
    header = ["Filter", *(f"{case.clip} {measure}" for case in cases for measure in _MEASURES), "CPU s"]
    rows = [
        [name, *(clip[measure] for clip in found.values() for measure in _MEASURES), seconds[name]]
        for name, found in results.items()
    ]

    figure = Figure(figsize=(7, 5), layout="constrained")
    axes = figure.subplots()
    for name, found in results.items():
        place = seconds[name], sum(clip["px"] for clip in found.values()) / len(found)
        axes.plot(*place, "o")
        axes.annotate(name, place, (4, 4), textcoords="offset points")
    axes.set(xscale="log", xlabel="CPU seconds", ylabel="mean error in pixels")
    publish(options, "tracker_filters", figure, [table(header, rows)], results)


if __name__ == "__main__":
    command(main)
