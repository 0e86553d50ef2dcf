"""A file of decision intervals: their unit, and what must not be taken for one or left out."""

import re
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

from epi_lightning._errors import ConfigError
from epi_lightning.config.reading._columns import check_thousands, read_column
from epi_lightning.config.reading._convert import to_number
from epi_lightning.config.reading._yaml import Word

_SECONDS = {
    word: Decimal(seconds)
    for seconds, words in {
        "1e-9": "ns nsec nanosecond nanoseconds",
        "1e-6": "us \u00b5s \u03bcs usec microsecond microseconds",
        "1e-3": "ms msec millisecond milliseconds",
        "1": "s sec secs second seconds",
        "60": "min mins minute minutes",
        "3600": "h hr hrs hour hours",
        "86400": "d day days",
        "604800": "week weeks",
    }.items()
    for word in words.split()
}
_UNIT = "|".join(_SECONDS)
# How a heading states a unit: ms, dt ms, dt (ms), dt [ms], dt_ms, dt / ms, intervals in ms.
_STATED = re.compile(
    rf"(?i)^(?:[^\d\s]+ )?({_UNIT})$|[(\[] *({_UNIT}) *[)\]]|[_/] ?({_UNIT})$|\bin ({_UNIT})\b"
)
_UNCLEAR = re.compile(r"(?i)^[hd]$|[(\[](m|[km]?hz|months?|years?)[)\]]")
_VALUE = re.compile(rf"(?i)([-+\u2212]?[.,]?\d[\d.,_]*(?:e[-+\u2212]?\d+)?)\s*({_UNIT})?")
# Words of a heading, which may be joined by _ or followed by a digit.
_INTERVALS = re.compile(
    r"(?i)(?<![a-z])(d_?t|\u0394|delta|interval|period|duration|gap|time.?step|between|since last)"
)
_STAMPS = re.compile(r"(?i)^(\S+ )?\S*(stamp|epoch|elapsed|cumulative)")
_TIMES = re.compile(r"(?i)time|clock|(?<![a-z])(t|date|steps?)(?![a-z])")
_NAME = re.compile(r"(?i)(\w+[ _])?(dt|\u0394t|delta_?t|intervals?|periods?|times?|steps?)")
_LABEL = re.compile(
    r"(?i).*\b(run|trial|test|rig|sensor|channel|ch|column|col|series|set|batch|sheet|table|agent"
    r"|experiment|log|node|unit|device|phase|version|no|dt|intervals?)\W*\d+\W*(?:\w+[)\]])?"
)
_DATE = re.compile(r"\d+([-/.])\d+\1\d+( \d+:[\d:]+)?|\b(19|20)\d\d\b")
# A value gone wrong: a number that is no part of a name, one in words, or a note of its absence.
_SPOILT = re.compile(
    r"(?i)(?<![\w.,])[oli]?[.,]?\d|^(#|[-?]$)|^\W*(nan?|n/a|inf|infinity|null|none|missing|unknown"
    r"|tbd|todo|err|error|failed|timeout|lost|skipped|no data|not \w+ed)\W*$|^(about |an? )*(half"
    r"|quarter|zero|one|two|three|four|five|six|seven|eight|nine|ten|(twen|thir|for|fif|six)ty"
    rf"|hundred|thousand)(\W+(and|an?|half|hundred|thousand|five|{_UNIT}))*$"
)
_MOSTLY = 0.9  # of a log's time stamps rise


def _refusal(cell: Word, remedy: str = "") -> ConfigError:
    problem = f"the interval must be a finite number, not '{cell.text}'{remedy}"
    return ConfigError(f"{cell.where}: {problem if cell.text else 'the cell is empty'}")


def is_spoilt(text: str) -> bool:
    dated = re.search(r"[^\W\d]{3}.*\s", text) and _DATE.sub("", text)  # as a title may be
    return bool(_SPOILT.search(dated or text)) and not _LABEL.fullmatch(text)


def _names_the_column(text: str) -> bool:
    return bool(_NAME.fullmatch(text) or _STATED.search(text)) and not _SPOILT.search(text)


def _check_headings(headings: list[Word]) -> None:
    """What stands between the column's name and the first number may well be a first interval."""
    named = [at for at, cell in enumerate(headings) if _names_the_column(cell.text)]
    written = [at for at, cell in enumerate(headings) if cell.text not in ("", "-")]
    top = max(named or written, default=0)
    if not named and headings and is_spoilt((last := headings[top]).text):
        raise _refusal(last, ". If it is a title, put # before it")
    for at, cell in enumerate(headings[top + 1 :]):
        if not (_LABEL.fullmatch(cell.text) or (at, cell.text) == (0, "-")):  # a dash for no unit
            raise _refusal(cell, ". If it is a heading, put # before it")


def _check_stamps(where: str, headings: list[str], values: list[float]) -> None:
    """`headings` begin with the nearest. Few intervals may rise by chance, and many do not."""
    kinds = (kind for it in headings for kind in (_INTERVALS, _STAMPS, _TIMES) if kind.search(it))
    kind, rises = next(kinds, None), [after > before for before, after in pairwise(values)]
    rising = len(values) >= (3 if kind is _TIMES else 5) and sum(rises) >= _MOSTLY * len(rises)
    if kind is _STAMPS or (rising and kind is not _INTERVALS):
        raise ConfigError(
            f"{where}: these look like time stamps, and not the intervals between decisions. "
            "Write their differences. If they are intervals, head the column 'dt'"
        )


def _unit(path: Path, headings: list[str]) -> Decimal:
    """The seconds in the unit that the headings state, or 1."""
    stated = {}
    for heading in headings:
        if _UNCLEAR.search(heading):
            raise ConfigError(
                f"{path}: the heading '{heading}' leaves the unit unclear. Write one such as "
                "'dt (s)', with ms, s, min, h or days in the brackets"
            )
        for match in _STATED.finditer(heading):
            word = next(filter(None, match.groups()))
            stated[_SECONDS[word.casefold()]] = word
    if len(stated) > 1:
        raise ConfigError(f"{path}: the headings give the units {' and '.join(stated.values())}")
    return next(iter(stated), Decimal(1))


def read_intervals(path: Path) -> list[float]:
    """One interval on each line, in seconds unless it or a heading states another unit of time.

    Titles, headings, # comments and notes beside the numbers are skipped.
    """
    headings, comments, cells = read_column(path, _VALUE)
    _check_headings(headings)
    if not cells:
        raise ConfigError(f"{path} holds no intervals: write one number a line, in seconds")
    above = comments + [cell.text for cell in headings]
    unit, intervals = _unit(path, above), []
    for cell in cells:
        if not (match := _VALUE.fullmatch(cell.text)):
            raise _refusal(cell)
        number = Decimal(repr(to_number(Word(match[1], cell.where), "the interval")))
        intervals.append(float(number * (_SECONDS[match[2].casefold()] if match[2] else unit)))
    check_thousands(cells)
    _check_stamps(cells[0].where, above[::-1], intervals)
    for cell, interval in zip(cells, intervals, strict=True):
        if interval <= 0:
            raise ConfigError(f"{cell.where}: an interval must be greater than 0, not {cell.text}")
    return intervals
