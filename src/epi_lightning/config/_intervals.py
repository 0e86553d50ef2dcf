"""A file of decision intervals, as typed or saved from a spreadsheet."""

import re
from pathlib import Path

from epi_lightning._errors import ConfigError
from epi_lightning.config._convert import to_number
from epi_lightning.config._text import read_text
from epi_lightning.config._yaml import Word

_STARTS_LIKE_A_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d|[-+]?\.?(nan|inf|infinity)$", re.IGNORECASE)


def read_intervals(path: Path) -> list[float]:
    """One interval in seconds on each line. Headings above them and # comments are skipped."""
    intervals: list[float] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        cell = line.partition("#")[0].strip().strip(",;\t").strip().strip("\"'").strip()
        if not cell or not (intervals or _STARTS_LIKE_A_NUMBER.match(cell)):
            continue
        where = f"{path}, line {number}"
        if re.search(r"\d[\"']?\s*[,;\s]\s*[\"']?\d*\.\d|\.\d+[\"']?[,;\s]", cell):
            raise ConfigError(f"{where}: '{cell}' has several columns; keep one interval a line")
        interval = to_number(Word(cell, where), "the interval")
        if interval <= 0:
            raise ConfigError(f"{where}: an interval must be greater than 0, not {cell}")
        intervals.append(interval)
    if not intervals:
        raise ConfigError(f"{path} holds no intervals: write one number a line, in seconds")
    return intervals
