"""A file of decision intervals, as typed or saved from a spreadsheet."""

import re
from pathlib import Path

from epi_lightning._errors import ConfigError
from epi_lightning.config._convert import to_number
from epi_lightning.config._text import read_text
from epi_lightning.config._yaml import Word

_NUMERIC = re.compile(r"[-+\u2212]?[.,]?\d")
_DECIMAL_COMMA = re.compile(r"[\s\"']*-?\d+,\d+[\s\"',;]*")
# A value gone wrong, which must not pass for a heading or a comment.
_SPOILT = re.compile(
    r"#[A-Z/0]+[!?]?$|(?i:[-+]?\.?(nan?|n/a|inf|infinity|null|none|\?|-)$)|[^#]*\d[.,]\d"
)


def _cells(line: str) -> list[str]:
    spreadsheet_error = line.startswith("#") and _SPOILT.match(line.strip())  # such as #DIV/0!
    text = line if spreadsheet_error else line.partition("#")[0]
    # A decimal comma stays in one cell, to be refused by name and not read as two columns.
    one_cell = _DECIMAL_COMMA.fullmatch(text)
    cells = [text.strip().rstrip(",;")] if one_cell else re.split(r"[,;\t]", text)
    return [cell for cell in (cell.strip().strip("\"'").strip() for cell in cells) if cell]


def read_intervals(path: Path) -> list[float]:
    """One interval in seconds on each line. Headings, # comments and notes beside are skipped."""
    intervals: list[float] = []
    for number, line in enumerate(read_text(path).rstrip("\n\"',; ").split("\n"), 1):
        where, cells = f"{path}, line {number}", _cells(line)
        numbers = [cell for cell in cells if _NUMERIC.match(cell)]
        if len(numbers) > 1:
            raise ConfigError(f"{where}: '{line}' has several columns of numbers; keep one")
        if line.strip() == '""':
            raise ConfigError(f"{where}: the cell is empty")
        if not cells or not (intervals or numbers or any(map(_SPOILT.match, cells))):
            continue
        interval = to_number(Word((numbers or cells)[0], where), "the interval")
        if interval <= 0:
            raise ConfigError(f"{where}: an interval must be greater than 0, not {interval:g}")
        intervals.append(interval)
    if not intervals:
        raise ConfigError(f"{path} holds no intervals: write one number a line, in seconds")
    return intervals
