"""Colours, units and titles that every picture shares."""

from epi_lightning.training._traces import Tally

UNSAFE = "#d62728"
_COLOURS = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#8c564b",
    "#7f7f7f",
    "#6a3d9a",
    "#000000",
    "#bcbd22",
)
# The shortest span that each unit is used for, its length in seconds, and its symbol.
_TIME_UNITS = (
    (3 * 86400, 86400, "days"),
    (3 * 3600, 3600, "h"),
    (1200, 60, "min"),
    (0.1, 1, "s"),
    (1e-3, 1e-3, "ms"),
    (1e-6, 1e-6, "\N{MICRO SIGN}s"),
    (0, 1e-9, "ns"),
)


def colour(index: int) -> str:
    """Never red, which marks violations."""
    return _COLOURS[index % len(_COLOURS)]


def time_unit(span: float) -> tuple[float, str]:
    """The unit that suits a `span` in seconds: its length, and its symbol."""
    return next((length, symbol) for least, length, symbol in _TIME_UNITS if span >= least)


def plain(name: str) -> str:
    """A user's name as text that Matplotlib does not take for mathematics."""
    return name.replace("$", r"\$")


def headline(tally: Tally) -> str:
    title = f"cost {tally.cost:.4g}, {tally.violating} of {tally.episodes} episodes violate"
    if tally.broken:
        title += "\n" + ", ".join(map(plain, tally.broken[:3])) + ", ..." * (len(tally.broken) > 3)
    return title
