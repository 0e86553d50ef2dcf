"""A series' table reads as a clean one does, or gets a message that names the line."""

from pathlib import Path

import pytest

from epi_lightning import EpiError
from epi_lightning.config.reading._series import read_series


def read(text, *column):
    (path := Path("table.csv")).write_text(text, encoding="utf-8")
    return read_series(path, 3600, *(column or ["price"])).tolist()


def stamped(*stamps, header="time,price"):
    rows = zip(stamps, ("31.5", "-2", "1200.25"), strict=True)
    return "\n".join([header, *(f"{stamp},{value}" for stamp, value in rows)])


@pytest.mark.parametrize(
    "text",
    [
        "31.5\n-2\n1200.25\n",
        "Preis\n31,5\n-2\n1200,25\n",
        "price\n31,5\n-2\n1.200,25\n",
        "hour,price\n23,31.5\n0,-2\n1,1200.25\n",
        "Day ahead;2030\n\nDatum;von;bis;Load;Price [EUR/MWh]\n;;;MW;EUR\n"
        "31.01.2030;23:00;00:00;1;31,5\n"
        '01.02.2030;00:00;01:00;2;\u22122\n01.02.2030;01:00;02:00;3;"1.200,25"\n',
        stamped("1/2/2030 11:00 PM", "1/3/2030 12:00 AM", "1/3/2030 1:00 AM"),
        stamped("20240101:0110", "20240101:0210", "20240101:0310"),
        stamped("2024010123", "2024010200", "2024010201", header="MESS_DATUM,price"),
        stamped("1704067200", "1704070800", "1704074400", header="timestamp,price"),
        stamped("23:00", "0:00", "1:00", header="when,price"),
        stamped("2030-03-31 00:00", "2030-03-31 01:00", "2030-03-31 03:00"),
        stamped("2030-10-27 02:00", "2030-10-27 02:00", "2030-10-27 03:00"),
        stamped("2030-03-31T01:00+01:00", "2030-03-31T03:00+02:00", "2030-03-31T02:00:00Z"),
    ],
)
def test_an_export_reads_as_a_clean_table(text):
    assert read(text) == [31.5, -2, 1200.25]


@pytest.mark.parametrize(
    "text",
    [
        stamped("2024010100", "2024010107", "2024010108", header="MESS_DATUM,price"),
        stamped("1704067200000", "1704068100000", "1704069000000", header="timestamp,price"),
        "price\n3\n-999\n4\n",
    ],
)
def test_a_gap_that_is_written_in_plain_numbers_is_found(text):
    with pytest.raises(EpiError, match="line 3"):
        read(text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("hour;price\n0;1\n1;\n2;3\n", "line 3: the cell is empty"),
        ("time;price\n00:00;\n01:00;3\n", "line 2: the cell is empty"),
        ("price\nn/a\n1\n2\n", "line 2: 'n/a' is not"),
        ("price\n1\n2\n\n3\n", "line 4: there is no value"),
        ("hour,price\n0,1\n1,1\n2,1\n4,3\n", "line 5: 'hour' moves by 2"),
        (stamped("2030-03-30 00:00", "2030-03-30 01:00", "2030-03-30 03:00"), "line 4: .* 7200 s"),
        (stamped("2030-03-31T00:00Z", "2030-03-31T01:00Z", "2030-03-31T03:00Z"), "line 4"),
        (stamped("2030-01-01 00:00", "2030-01-01 00:15", "2030-01-01 00:30"), "line 3: .* 900 s"),
        (stamped("2030-01-01 02:00", "2030-01-01 01:00", "2030-01-01 00:00"), "line 3"),
        (stamped("2030-01-01 00:00", "2030-01-01 01:00", "Total"), "line 4: there is no time"),
        ("price\n1.5\n2,5\n", "line 3: .* another decimal mark"),
        ("price\n1,500\n2,250\n", "line 2: .* thousands"),
        ("time,price\n00:00,1,5\n", "line 2: there are more cells"),
        ("1,5\n2,5\n", "line 1: .* one number or two"),
        ("time,load\n00:00,2.5\n", "no single column"),
        ("Preis\ninf\n1\n", "line 2: 'inf' is not"),
        ("price\nabout 3\n1\n", "line 2"),
    ],
)
def test_anything_else_is_refused_by_its_line(text, words):
    with pytest.raises(EpiError, match=words):
        read(text)


def test_a_column_that_was_asked_for_must_be_there():
    with pytest.raises(EpiError, match="Did you mean 'price'"):
        read("price\n1\n", "prize", True)
