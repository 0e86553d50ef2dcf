"""A file of decision intervals, as typed or saved from a spreadsheet."""

import csv
import logging
import re
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from epi_lightning._errors import ConfigError
from epi_lightning.config.reading._convert import to_number
from epi_lightning.config.reading._text import read_text
from epi_lightning.config.reading._yaml import Word

log = logging.getLogger("epi_lightning")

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
_DECIMAL_COMMA = re.compile(r"[\s\"']*-?\d+,\d+[\s\"',;]*(#.*)?")
_SHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]?(?=$|[,;\t])")  # such as #DIV/0!
# A value gone wrong, which must not pass for a heading.
_SPOILT = re.compile(r"#|[-+.,]?\d|.*\d[.,]\d|(?i:[-+]?\.?(nan?|n/a|inf|infinity|null|none|\?|-)$)")
# A number that is a word of its own, and not part of a name such as dt1 or v1.2.
_NUMBER_WORD = re.compile(r"(?<![^\W\d])(?<![\d.,_])\d")
# A value in words: hedged, spelt out, with a letter for a digit, or a note that it is missing.
_IN_WORDS = re.compile(
    r"(?i)\W*(?:(?:about|abt|approx|approximately|around|roughly|nearly|almost|circa|ca|c|maybe"
    r"|est|estimated|under|over|below|above|max|min|up to|at least|at most|less than|more than|say"
    rf")\W*|[oli][.,]?)?[\d.,]*\d[\d.,]*\s*(?:{_UNIT})?\W*"
    r"|\W*(?:missing|unknown|tbd|todo|error|err|failed|timeout|lost|skipped|no data|not \w+ed)\W*"
    r"|(?:(?:about|an?|and|half|quarter|zero|one|two|three|four|five|six|seven|eight|nine|ten"
    rf"|twenty|thirty|forty|fifty|sixty|hundred|thousand)\b[ -]*)+(?<=\w\w|.[ -])(?:{_UNIT})?"
)
_LABEL = re.compile(
    r"(?i).*\b(run|trial|test|rig|sensor|channel|ch|column|col|series|set|batch|sheet|table|agent"
    r"|experiment|log|node|unit|device|phase|version|no|dt|intervals?)\W*\d+\W*(?:\w+[)\]])?"
)
_COLUMN_NAME = re.compile(r"(?i)(\w+[ _])?(dt|\u0394t|delta_?t|intervals?|periods?|times?|steps?)")
_NO_UNIT = "-"
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


@dataclass
class _Row:
    path: Path
    line: int
    text: str
    cells: list[str]

    @property
    def where(self) -> str:
        return f"{self.path}, line {self.line}"

    @property
    def values(self) -> list[int]:
        """The columns that hold a number."""
        return [column for column, cell in enumerate(self.cells) if _VALUE.fullmatch(cell)]

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def blank(self) -> bool:
        """A spreadsheet writes an empty cell in a single column as a pair of quotes."""
        return not any(self.cells) and self.text != '""'

    def refusal(self, column: int) -> ConfigError:
        cell = self.at(column)
        problem = f"the interval must be a finite number, not '{cell}'"
        return ConfigError(f"{self.where}: {problem if cell else 'the cell is empty'}")


def _is_comment(text: str) -> bool:
    return text.startswith(("#", "```")) and not _SHEET_ERROR.match(text)


def _without_comment(cells: list[str]) -> list[str]:
    kept = []
    for cell in (cell.strip() for cell in cells):
        text, comment, _ = (cell, "", "") if _SHEET_ERROR.match(cell) else cell.partition("#")
        kept.append(text.strip().strip("\"'").strip())
        if comment:
            break
    return kept


def _rows(path: Path, lines: list[str]) -> list[_Row]:
    lines = ["" if _is_comment(line.strip()) else line for line in lines]
    bare = (re.sub(r'"[^"]*"', "0", line.partition("#")[0]) for line in lines)
    numeric = [line.strip() for line in bare if re.search(r"\d", line)]
    delimiter = next((it for it in ";\t" if numeric and it in numeric[-1]), ",")
    unpaired = "".join(lines).count('"') % 2
    reader = csv.reader(
        (line + "\n" for line in lines),
        delimiter=delimiter,
        skipinitialspace=True,
        quoting=csv.QUOTE_NONE if unpaired else csv.QUOTE_MINIMAL,
    )
    rows, first = [], 0
    try:
        for cells in reader:
            text = lines[first].strip()
            # A decimal comma stays in one cell, to be refused by name and not read as two columns.
            cells = [text] if _DECIMAL_COMMA.fullmatch(text) else cells
            cells = [cell.rstrip(",;") for cell in _without_comment(cells)]
            rows.append(_Row(path, first + 1, text, cells))
            first = reader.line_num
    except csv.Error as error:
        raise ConfigError(f"{path}, line {first + 1}: {error}") from None
    return [row for row in rows if not row.blank]


def _check_headings(rows: list[_Row], column: int) -> None:
    """Anything may stand above the last heading. Below it, only a dash for "no unit"."""
    headings = [
        i for i, row in enumerate(rows) if row.at(column) and not _SPOILT.match(row.at(column))
    ]
    below = rows[headings[-1] + 1 :] if headings else [row for row in rows if row.at(column)]
    for index, row in enumerate(below):
        if not (headings and index == 0 and row.at(column) == _NO_UNIT):
            raise row.refusal(column)


def _names_the_column(cell: str) -> bool:
    return not _NUMBER_WORD.search(cell) and bool(
        _COLUMN_NAME.fullmatch(cell) or _STATED.search(cell)
    )


def _check_last_headings(rows: list[_Row], column: int) -> None:
    """What stands between the column's name and the first number may well be a first interval."""
    cells = [(row, row.at(column)) for row in rows if row.at(column) not in ("", _NO_UNIT)]
    named = [index for index, (_, cell) in enumerate(cells) if _names_the_column(cell)]
    for row, cell in cells[named[-1] + 1 :] if named else cells[-1:]:
        if _LABEL.fullmatch(cell):
            continue
        has_number = _NUMBER_WORD.search(cell)
        if _IN_WORDS.fullmatch(cell) or (named and has_number and len(cell.split()) <= 3):
            raise row.refusal(column)
        if named or has_number:
            log.warning("%s: '%s' is taken for a heading, and not an interval", row.where, cell)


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
    lines = read_text(path).translate(_FULL_WIDTH).split("\n")
    rows = _rows(path, lines)
    while rows and not any(rows[-1].cells):
        rows.pop()
    first = next((index for index, row in enumerate(rows) if row.values), len(rows))
    column = rows[first].values[0] if first < len(rows) else 0
    _check_headings(rows[:first], column)
    _check_last_headings(rows[:first], column)
    if first == len(rows):
        raise ConfigError(f"{path} holds no intervals: write one number a line, in seconds")
    above = lines[: rows[first].line - 1]
    comments = [line.strip("# \t") for line in above if _is_comment(line.strip())]
    unit = _unit(path, [row.at(column) for row in rows[:first]] + comments)

    intervals = []
    for row in rows[first:]:
        if len(row.values) > 1:
            raise ConfigError(f"{row.where}: '{row.text}' has several columns of numbers; keep one")
        if not row.values:
            raise row.refusal(column)
        number, own = _VALUE.findall(row.cells[row.values[0]])[0]
        interval = to_number(Word(number, row.where), "the interval")
        if interval <= 0:
            raise ConfigError(f"{row.where}: an interval must be greater than 0, not {interval:g}")
        intervals.append(
            float(Decimal(repr(interval)) * (_SECONDS[own.casefold()] if own else unit))
        )
    return intervals
