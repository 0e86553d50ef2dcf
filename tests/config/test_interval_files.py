import random
from pathlib import Path

import pytest

from epi_lightning import EpiError
from epi_lightning.config.reading._intervals import read_intervals
from epi_lightning.config.reading._text import read_text


def read(text):
    Path("dt.csv").write_text(text, encoding="utf-8")
    return read_intervals(Path("dt.csv"))


@pytest.mark.parametrize(
    "text",
    [
        'Rig report\n""\ninterval\n0.3\n1.5\n',
        "2024 log of rig v1.2,\n,\ndt,note\n0.3,2nd try\n1.5,\n",
        "Logged over 3 days\ndt\n0.3\n1.5\n",
        "Measured on 2024-05-01\n0.3\n1.5\n",
        "interval\n-\n0.3\n1.5\n",
        'dt,note\ns,\n0.3,"a, b\nc"\n1.5,d',
        'dt,note\n0.3,a 5" pipe\n1.5,\n',
        "dt\nms\n300\n1500\n",
        "dt\n0.300\n1.500\n",
        "note;dt [\N{MICRO SIGN}s]\na;300000\nb;1.5e6\n",
        "dt_min\n0.005\n0.025\n",
        "# Intervals in milliseconds\n300\n1500\n",
        "dt (ms)\n300\n1.5 s\n",
        "```csv\n\uff10\uff0e\uff13\n1.5\n```\n",
    ],
)
def test_titles_and_units(text):
    assert read(text) == [0.3, 1.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dt (s)\nms\n3\n", "units s and ms"),
        ("h\n3\n", "unit unclear"),
        ("rate (Hz)\n3\n", "unit unclear"),
        ("dt,note\n,first\n0.1,b\n", "line 2.*empty"),
        ("dt,note\n#DIV/0!,first\n0.1,b\n", "line 2.*finite number"),
        ("dt;note\n0,05;first\n", "line 2.*comma"),
        ("dt (ms)\n250\n1.500\n", "line 3.*thousands"),
        ("-\n0.1\n", "line 1.*finite number"),
        ("dt\n0.1\n-\n", "line 3.*finite number"),
        ("dt\n3 kg\n0.1\n", "line 2.*finite number"),
    ],
)
def test_nothing_is_dropped_or_guessed(text, message):
    with pytest.raises(EpiError, match=message):
        read(text)


@pytest.mark.parametrize("heading", ["", "dt (ms)\n", "Rig 4\ninterval\nms\n"])
@pytest.mark.parametrize(
    "cell", ["about 250", "~250", "ca. 250 ms", "<250", "l25", "two hundred", "missing", "(250)"]
)
def test_a_first_interval_in_words_is_refused_as_a_later_one_is(heading, cell):
    with pytest.raises(EpiError, match=f"line {heading.count(chr(10)) + 1}.*finite number"):
        read(f"{heading}{cell}\n125\n80\n")


@pytest.mark.parametrize("heading", ["Run 3", "dt1", "dt\nTrial 2", "Sensor 2 (s)", "a", "gap"])
def test_a_real_heading_passes_in_silence(heading, caplog):
    assert read(f"{heading}\n0.3\n1.5\n") == [0.3, 1.5] and not caplog.text


@pytest.mark.parametrize("top", ["dt\nforgot to start the watch", "etwa 250", "Logged over 3 days"])
def test_a_doubtful_heading_is_refused(top):
    with pytest.raises(EpiError, match=f"line {top.count(chr(10)) + 1}.*put # before it"):
        read(f"{top}\n0.3\n")


@pytest.mark.parametrize(
    "text",
    [
        "timestamp (s)\n0.1\n0.2\n",
        "Interval log\ntime_ms\n100\n230\n310\n",
        "# t\n0\n0.1\n0.2\n",
        "elapsed,note\n3,a\n2,b\n",
        "Zeit\n1\n2\n3\n4\n5\n",
        "\n".join(map(str, [*range(1, 9), 8, *range(9, 20)])),
    ],
)
def test_time_stamps_are_not_taken_for_intervals(text):
    with pytest.raises(EpiError, match=r"line \d.*time stamps"):
        read(text)


@pytest.mark.parametrize("heading", ["dt", "time step (s)", "Timestamps of rig A\ntime between"])
def test_intervals_that_are_called_so_may_rise(heading):
    assert read(f"{heading}\n1\n2\n3\n4\n5\n") == [1, 2, 3, 4, 5]
    assert read("time\n2\n1\n3\n3\n") == [2, 1, 3, 3]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_short_texts_are_decoded_as_they_were_written(encoding):
    rng, path = random.Random(0), Path("short.txt")
    words = ["dt (µs)\n", "250\n", "# réglages\n", "Größe", " °C", " €", "{a: b}\n", "“q”", "½±"]
    words += ["Δt\n", "温度", "Тест", "−0.5", "😀"] * (encoding != "cp1252")
    for _ in range(100):
        text = "".join(rng.choices(words, k=rng.randint(0, 8))) + "\ndt\n0.125\n"
        path.write_bytes(text.encode(encoding))
        assert read_text(path) == text
