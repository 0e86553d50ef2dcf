"""A column of numbers from a table file, as typed or saved from a spreadsheet."""

import csv
import re
from pathlib import Path
from typing import Any, NamedTuple

from epi_lightning._errors import ConfigError
from epi_lightning.config.reading._text import MAX_FILE_BYTES, read_text
from epi_lightning.config.reading._yaml import Word

# From a # on, unless it begins a spreadsheet's error such as #DIV/0!
_COMMENT = re.compile(r"(?s)#(?![A-Z/0]+[!?]?(?:$|[,;\t])).*|^```.*")
_DECIMAL_COMMA = re.compile(r"[\s\"']*-?\d+,\d+[\s\"',;]*(#.*)?")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


class Column(NamedTuple):
    headings: list[Word]  # its cells above the first number
    comments: list[str]  # the lines of comment there
    cells: list[Word]  # from the first number on


def _cells(row: list[str]) -> list[str]:
    last = next((at for at, cell in enumerate(row) if _COMMENT.search(cell.strip())), len(row))
    return [_COMMENT.sub("", cell.strip()).strip(" \"'").rstrip(",;") for cell in row[: last + 1]]


def read_rows(path: Path, limit: int = MAX_FILE_BYTES) -> tuple[list[str], dict[int, list[str]]]:
    """Its lines, and its rows by line number, without comments and blank lines."""
    written = read_text(path, limit).translate(_FULL_WIDTH).split("\n")
    lines = ["" if _COMMENT.match(line.strip()) else f"{line}\n" for line in written]
    # A title may hold any punctuation, so the last line of numbers gives the delimiter.
    bare = (re.sub(r'"[^"]*"', "0", line.partition("#")[0]).strip() for line in reversed(lines))
    last = next((line for line in bare if re.search(r"\d", line)), "")
    delimiter = next((it for it in ";\t" if it in last), ",")
    paired = "".join(lines).count('"') % 2 == 0  # a stray quote must not swallow the rows below
    quoting: Any = csv.QUOTE_MINIMAL if paired else csv.QUOTE_NONE
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, quoting=quoting)
    rows, line = {}, 1
    try:
        for row in reader:
            text = lines[line - 1].strip()
            # A decimal comma stays in one cell, to be refused by name and not read as two columns.
            cells = _cells([text] if _DECIMAL_COMMA.fullmatch(text) else row)
            if any(cells) or text == '""':  # a spreadsheet's empty cell in a single column
                rows[line] = cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ConfigError(f"{path}, line {line}: {error}") from None
    while rows and not any(rows[next(reversed(rows))]):
        rows.popitem()
    return written, rows


def check_thousands(cells: list[Word]) -> None:
    """Among whole hundreds, 1.500 may well be a German spreadsheet's 1500."""
    pointed = [it for it in cells if "." in it.text]
    hundreds = any(re.fullmatch(r"[1-9]\d\d", it.text) for it in cells)
    if hundreds and pointed and all(re.fullmatch(r"[1-9]\d?\d?\.\d{3}", it.text) for it in pointed):
        raise ConfigError(
            f"{pointed[0].where}: the point in {pointed[0].text} may group thousands. "
            "If so leave it out, and if not add a 0 at the end"
        )


def read_column(path: Path, number: re.Pattern[str]) -> Column:
    """The only column whose cells match `number`."""
    lines, rows = read_rows(path)
    numeric = {
        line: [at for at, cell in enumerate(row) if number.fullmatch(cell)]
        for line, row in rows.items()
    }
    first = next((line for line in rows if numeric[line]), len(lines) + 1)
    above = {line: row for line, row in rows.items() if line < first}
    column = numeric.get(first, [0])[0]
    words = []
    for line, row in rows.items():
        where, own = f"{path}, line {line}", column
        if numeric[line]:
            own, *others = numeric[line]
            if others:
                text = lines[line - 1].strip()
                raise ConfigError(f"{where}: '{text}' has several columns of numbers; keep one")
        words.append(Word(row[own] if own < len(row) else "", where))
    comments = [it.strip("# \t") for it in lines[: first - 1] if _COMMENT.match(it.strip())]
    return Column(words[: len(above)], comments, words[len(above) :])
