"""HTML in which text is escaped unless it was made here."""

import html
from collections.abc import Iterable


class Markup(str):
    """Finished HTML."""

    __slots__ = ()


def joined(parts: Iterable[str]) -> Markup:
    """Text and markup, one after another."""
    return Markup("".join(part if isinstance(part, Markup) else html.escape(part) for part in parts))


def tag(name: str, *parts: str, **attributes: object) -> Markup:
    """An element. `kind` is its class, and an attribute that is empty is left out."""
    pairs = (("class" if key == "kind" else key, value) for key, value in attributes.items() if value)
    opening = "".join(f' {key}="{html.escape(str(value))}"' for key, value in pairs)
    return Markup(f"<{name}{opening}>{joined(parts)}</{name}>")


def table(head: Iterable[Iterable[Markup]], body: Iterable[Iterable[Markup]], kind: str = "") -> Markup:
    """From rows of cells. One that is too wide for a phone scrolls by itself."""
    groups = (
        tag(name, *(tag("tr", *row) for row in rows)) for name, rows in [("thead", head), ("tbody", body)]
    )
    return tag("div", tag("table", *groups, kind=kind), kind="table")


def number(value: float, decimals: int = 0) -> str:
    """With a true minus sign, and none before zero."""
    return f"{round(value, decimals) + 0.0:.{decimals}f}".replace("-", "−")


def figure(value: float, low: float | None, high: float | None, decimals: int = 0, unit: str = "") -> Markup:
    """A value, and after it its interval; a bare number that is exact, as a count is, has none."""
    shown = tag("b", number(value, decimals) + unit)
    if low is None or high is None or (low == high and not unit):
        return shown
    return joined([shown, " ", tag("small", f"({number(low, decimals)} to {number(high, decimals)})")])
