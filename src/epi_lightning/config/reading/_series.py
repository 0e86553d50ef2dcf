"""A column of a table file as evenly spaced samples. Its time stamps serve only to check that."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from functools import cache, lru_cache
from itertools import pairwise
from pathlib import Path

import numpy as np
from dateutil import parser

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.config.reading._columns import check_thousands, read_rows
from epi_lightning.config.reading._intervals import is_spoilt
from epi_lightning.config.reading._yaml import Word

_MOST_BYTES = 200_000_000
_HOUR, _DAY = 3600, 86400
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?i)(?<![\d.])(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){{1,2}}"
    rf"|\d\d?\W{{1,2}}{_MONTH}\W+(\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}})(?!\d)"
)
_TIME = re.compile(
    r"(?i)(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?(?:(z|[-+]\d\d):?(\d\d)?)?"
)
_COUNTER = re.compile(r"(?i)(t|time\w*|hours?|minutes?|seconds?|days?|index|step|sample|epoch)\b.*")
_COMPACT = re.compile(r"(20\d\d)(0[1-9]|1[0-2])([0-3]\d)[:T]?([01]\d|2[0-3])([0-5]\d)?")
_UNIX = re.compile(r"(1\d{9})\.?(\d*)")
_MISSING = -999.0, -9999.0  # as weather services mark a gap
_SPACES = str.maketrans({"\u2212": "-"} | dict.fromkeys(" '\u2019\u00a0\u202f"))
_NUMBERS = {
    mark: re.compile(
        rf"(?i)[-+]?(?=\W?\d)([1-9]\d?\d?([{group}]\d{{3}})+|\d*)([{mark}]\d*)?(e[-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}

Rows = dict[int, list[str]]  # by line


def _marks(text: str) -> list[str]:
    """The decimal marks with which it is a number."""
    return [mark for mark, it in _NUMBERS.items() if it.fullmatch(text.translate(_SPACES))]


def _cell(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _is_data(row: list[str]) -> bool:
    """Whether any cell is a number, or begins with a date or a time."""
    return any(_marks(it) or _DATE.match(it) or _TIME.match(it) for it in row)


def _header_and_data(path: Path, rows: Rows, name: str) -> tuple[list[str], Rows]:
    """A title may stand above the header, and units below it."""
    named = (line for line, row in rows.items() if name in map(_key, row))
    top = next(named, 0)
    first = next((line for line, row in rows.items() if line > top and _is_data(row)), None)
    if first is None:
        raise ConfigError(f"{path} holds no numbers")
    above = [line for line in rows if line < first and not is_spoilt(rows[line][0])]
    header = rows[top := top or above[-1]] if top or above else []
    first = top + 1 if len(header) <= 1 and len(rows[first]) == 1 else first  # it may be a gap
    data = {line: row for line, row in rows.items() if line >= first}
    for line, row in data.items():
        if len(row) == 1 and re.fullmatch(r"-?\d+,\d+", row[0]) and len(header) != 1:
            if not header:
                raise ConfigError(
                    f"{path}, line {line}: '{row[0]}' may be one number or two. Give a heading."
                )
            data[line] = row[0].split(",")
        elif header and any(row[len(header) :]):
            if len(header) > 1:
                raise ConfigError(f"{path}, line {line}: there are more cells than headings")
            data[line] = [",".join(row)] if all(map(_marks, row)) else row
    return header, data


def _key(heading: str) -> str:
    """Without its case, or a unit in brackets."""
    return re.sub(r"\s*[(\[].*", "", heading).strip().casefold() or heading


def _column(path: Path, header: list[str], data: Rows, name: str, is_required: bool) -> int:
    found = [at for at, it in enumerate(header) if it == name]
    found = found or [at for at, it in enumerate(header) if _key(it) == _key(name)]
    if not (found or is_required or len(header) > 1):
        found = list({at for row in data.values() for at, it in enumerate(row) if _marks(it)})
    if len(found) != 1:
        raise ConfigError(
            f"{path} has no single column '{name}': name one with column=. {suggest(name, header)}"
        )
    return found[0]


def _values(cells: list[Word]) -> np.ndarray:
    marks, decided = list(_NUMBERS), cells[0]
    for cell in cells:
        if not (own := _marks(cell.text)):
            problem = f"'{cell.text}' is not a number" if cell.text else "the cell is empty"
            raise ConfigError(f"{cell.where}: {problem}. Fill the gap, or mend the value.")
        if len(own) == 1 < len(marks):
            marks, decided = own, cell
        elif marks[0] not in own:
            raise ConfigError(
                f"{cell.where}: '{cell.text}' has another decimal mark than '{decided.text}' above"
            )
    if len(marks) > 1:
        check_thousands(cells)
        if grouped := next((it for it in cells if "," in it.text), None):
            raise ConfigError(
                f"{grouped.where}: the comma in {grouped.text} may group thousands. "
                "If so leave it out, and if not add a 0 at the end"
            )
    plain = _SPACES | str.maketrans(dict.fromkeys(".,") | {marks[0]: "."})
    return np.array([float(it.text.translate(plain)) for it in cells])


@cache
def _day(text: str, day_first: bool) -> datetime:
    return parser.parse(text, dayfirst=day_first and not text[:4].isdigit())


def _stamp(text: str, day_first: bool) -> tuple[datetime, float | None]:
    """The local time, and its offset from UTC in seconds, if it states one."""
    date, seconds, offset = _DATE.search(text), 0.0, None
    if time := _TIME.search(text, date.end() if date else 0) or _TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4].lower() == "p") if time[4] else int(time[1])
        seconds = _HOUR * hour + 60 * int(time[2]) + float((time[3] or "0").replace(",", "."))
        if zone := time[5]:
            minutes = 0 if zone in "zZ" else 60 * int(zone[1:]) + int(time[6] or 0)
            offset = 60.0 * minutes * (-1 if zone[0] == "-" else 1)
    elif not date:
        raise ValueError(text)
    return (_day(date[0], day_first) if date else datetime.min) + timedelta(seconds=seconds), offset


def _first_uneven(texts: dict[int, str], every: float, day_first: bool) -> tuple[int, str] | None:
    """Its line, and what is wrong there."""
    stamps, shifted = {}, 0
    for line, text in texts.items():
        try:
            stamps[line] = _stamp(text, day_first)
        except (ValueError, OverflowError):
            return line, "there is no time stamp that can be read"
    for (_, (before, offset)), (line, (now, new_offset)) in pairwise(stamps.items()):
        step = (now - before).total_seconds()
        step += _DAY * (step < -_HOUR and now.year == 1)  # times of day, past midnight
        jump = step - every
        if offset is not None and new_offset is not None:
            jump = jump and jump - (new_offset - offset)
        elif abs(jump) == _HOUR and jump != shifted and _clocks_may_change(now):
            jump, shifted = 0, int(jump)
        if abs(jump) > every / 4:
            return line, f"the time stamp is {jump + every:g} s after the one before it"
    return None


def _clocks_may_change(time: datetime) -> bool:
    return time.weekday() == 6 and time.hour <= 4 and time.month in (3, 4, 9, 10, 11)


def _spelt_out(text: str, is_a_time: bool) -> str:
    """A stamp such as 2024010107 or 20240101:0710, or one in Unix time, as a date and a time."""
    if found := _COMPACT.fullmatch(text):
        return "{}-{}-{} {}:{}".format(*found.groups("00"))
    if is_a_time and (found := _UNIX.fullmatch(text)):
        return str(datetime(1970, 1, 1) + timedelta(seconds=float(f"{found[1]}.{found[2] or 0}")))
    return text


def _check_spacing(path: Path, header: list[str], data: Rows, column: int, every: float) -> None:
    stamps = {at for at, it in enumerate(header) if _COUNTER.fullmatch(it)}
    data = {
        line: [it if at == column else _spelt_out(it, at in stamps) for at, it in enumerate(row)]
        for line, row in data.items()
    }
    lines, first = list(data), next(iter(data.values()))
    dated = [at for at, it in enumerate(first) if _DATE.search(it) or _TIME.search(it)]
    texts = {line: " ".join(_cell(row, at) for at in dated) for line, row in data.items()}
    counters = [at for at, it in enumerate(header) if _COUNTER.fullmatch(it) and at != column]
    fault = None
    if dated and (every >= _DAY or any(map(_TIME.search, texts.values()))):
        # 01/02/2024 is read in whichever order keeps the rows evenly spaced.
        fault = _first_uneven(texts, every, True)
        if fault and (other := _first_uneven(texts, every, False)) != fault:
            fault = other and max(fault, other)
    elif counters := [at for at in counters if _marks(_cell(first, at))]:
        cells = [Word(_cell(row, counters[-1]), f"{path}, line {it}") for it, row in data.items()]
        steps = np.diff(counts := _values(cells))
        wraps = (counts[:-1] == counts.max()) & (counts[1:] == counts.min())  # as hours of a day do
        usual = np.median(np.abs(steps[~wraps])) if not wraps.all() else 0
        for at in np.flatnonzero((np.abs(steps - usual) > usual / 4) & ~wraps)[: int(usual != 0)]:
            fault = lines[at + 1], f"'{header[counters[-1]]}' moves by {steps[at]:g}"
    elif len(first) == 1 and len(gaps := np.diff(lines)) and gaps.max() > gaps.min():
        fault = lines[gaps.argmax()] + 1, "there is no value"
    if fault:
        raise ConfigError(
            f"{path}, line {fault[0]}: {fault[1]}, where a sample is due every {every:g} s. Fill "
            "a gap, remove what is no sample, put the oldest row first, or correct `every`."
        )


@lru_cache(maxsize=8)
def _read(path: Path, every: float, name: str, is_required: bool, version: object) -> np.ndarray:
    header, data = _header_and_data(path, read_rows(path, _MOST_BYTES)[1], _key(name))
    column = _column(path, header, data, name, is_required)
    values = _values([Word(_cell(row, column), f"{path}, line {it}") for it, row in data.items()])
    _check_spacing(path, header, data, column, every)
    if (marked := np.isin(values, _MISSING)).any() and (values[~marked] > _MISSING[0] / 2).all():
        line, value = list(data)[marked.argmax()], values[marked][0]
        raise ConfigError(f"{path}, line {line}: {value:g} marks a missing value. Fill the gap.")
    return values


def read_series(path: Path, every: float, name: str, is_required: bool = False) -> np.ndarray:
    """The column `name`. Unless that `is_required`, one with no heading beside it will do."""
    version = None
    with suppress(OSError):  # which reading reports
        version = hash(path.read_bytes()) if path.is_file() else None
    return _read(path, every, name, is_required, version)
