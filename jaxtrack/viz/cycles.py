"""Several recordings' angles over the gait cycle, overlaid."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxtrack.measure import CyclePoint
from jaxtrack.viz.usual import usual_band, usual_words

_LETTERS_AN_INCH = 14


def cycles_figure(recordings: Mapping[str, Sequence[CyclePoint]]) -> Figure | None:
    """A row for each leg and a column for each angle, with 90% bands; None if no recording has a cycle."""
    points = [point for own in recordings.values() for point in own]
    if not points:
        return None
    rows = sorted({(point.activity, point.side) for point in points})
    angles = list(dict.fromkeys(point.angle for point in points))
    figure = Figure(figsize=(3.6 * len(angles), 2.6 * len(rows) + 1.2), layout="constrained")
    grid = figure.subplots(len(rows), len(angles), sharex=True, sharey="col", squeeze=False)
    lines, caption = {}, ["% of the gait cycle, from the foot's strike; coloured bands are 90% intervals"]
    for (row, column), axes in np.ndenumerate(grid):
        (activity, side), angle = rows[row], angles[column]
        if (usual := usual_band(activity, angle)) is not None:
            axes.fill_between(*usual.T, color="0.9", linewidth=0, label="usual")
            caption[1:] = textwrap.wrap(usual_words(), int(_LETTERS_AN_INCH * figure.get_figwidth()))
        for index, (name, own) in enumerate(recordings.items()):
            if curve := [p[2:6] for p in own if (p.activity, p.side, p.angle) == (activity, side, angle)]:
                percent, degrees, low, high = np.array(curve, float).T
                (lines[name],) = axes.plot(percent, degrees, color=f"C{index}")
                axes.fill_between(percent, low, high, color=f"C{index}", alpha=0.2, linewidth=0)
        axes.set(title=f"{side.capitalize()} {angle.replace('_', ' ')}, {activity}", xlim=(0, 100))
        axes.grid(alpha=0.3)
    figure.supxlabel("\n".join(caption), fontsize="small")
    figure.supylabel("degrees", fontsize="medium")
    shown = {name.replace("$", r"\$"): lines[name] for name in recordings if name in lines}
    figure.legend(shown.values(), shown.keys(), loc="outside upper center", ncols=min(len(lines), 4))
    return figure
