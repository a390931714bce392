"""The tables of ranges of motion."""

from jaxtrack.io.runs import Run
from jaxtrack.viz.report._angles import KINDS, Angle
from jaxtrack.viz.report._markup import Markup, figure, joined, table, tag

_COLUMNS = ("Least", "Most", "Range")
_PARTLY = 0.8  # the share of the person's frames in which an angle is measured, below which that is said


def _cells(angle: Angle) -> list[Markup]:
    if not angle.measured.any():
        return [tag("td", "not tracked" if angle.held else "never seen", colspan=3, kind="none")]
    return [tag("td", figure(*interval, unit="°")) for interval in angle.extremes()]


def _row(angles: list[Angle], frames: int) -> list[Markup]:
    partly = [
        tag("small", f"{angle.side} seen {max(share, 0.01):.0%} of the time")
        for angle in angles
        if 0 < (share := angle.measured.sum() / frames) < _PARTLY
    ]
    partly += [tag("small", f"{own.side} reaches the model's limit".strip()) for own in angles if own.limited]
    name = tag("th", KINDS[angles[0].kind][0], *partly, scope="row")
    return [name, *(cell for angle in angles for cell in _cells(angle))]


def range_tables(run: Run, angles: list[Angle]) -> Markup:
    """The limbs, with left and right side by side; then the trunk and head."""
    kinds = [[angle for angle in angles if angle.kind == kind] for kind in KINDS]
    frames, columns = max(int((~run.lost).sum()), 1), [tag("th", name) for name in _COLUMNS]
    limbs, trunk = ([_row(kind, frames) for kind in kinds if len(kind) == sides] for sides in (2, 1))
    sides = [tag("th", side.capitalize(), colspan=3, kind=side) for side in ("left", "right")]
    return joined(
        [
            table([[tag("th", "Limbs", rowspan=2), *sides], columns * 2], limbs, "limbs"),
            table([[tag("th", "Trunk and head"), *columns]], trunk),
        ]
    )
