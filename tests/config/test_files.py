from pathlib import Path

import pytest
from support import ALL_ALGORITHMS

from epi_lightning import EpiError
from epi_lightning.config._load import read_draft, to_yaml
from epi_lightning.config._shipped import shipped_configs
from epi_lightning.config.reading._intervals import read_intervals
from epi_lightning.tasks._settings import load_config

CLEAN = (
    "# réglages\nrun_dir: essais/café 1\niterations: 1000\ntask:\n  name: oscillator\n  gap: -0.5\n"
)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def load(text, *overrides):
    Path("config.yaml").write_text(text, encoding="utf-8")
    return load_config("config.yaml", overrides)


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(encoding, newline):
    path = Path("mes réglages.yaml")
    path.write_bytes(CLEAN.replace("\n", newline).encode(encoding))
    assert load_config(path) == load(CLEAN)
    assert load_config(path).run_dir == "essais/café 1"


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("1000", "1e3"),
        ("1000", "1_000"),
        ("1000", "'1000'"),
        ("1000", "01000"),
        ("-0.5", "-.5"),
        ("-0.5", "−0.5"),
        ("oscillator", "Oscillator"),
        ("iterations", "ITERATIONS"),
        ("\n  ", "\n\xa0\xa0"),
        ("task:", "init_from: None\nalgorithm: {safety: yes, name: EPI, activation: SiLU}\ntask:"),
    ],
)
def test_spellings_mean_what_they_say(clean, typed):
    assert load(CLEAN.replace(clean, typed)) == load(CLEAN)


def test_text_stays_text():
    for name in ("no", "1e3", "a: b #c", "007"):
        config = load(CLEAN, f"run_dir={name}")
        assert config.run_dir == load(to_yaml(config)).run_dir == name


def test_references_and_anchors():
    config = load(
        "seed: 7\nrun_dir: runs/${task.name}-${seed}\nepisodes: ${seed}\ntask: oscillator\n"
        "algorithm:\n  actor_hidden: &wide [9, 9]\n  critic_hidden: *wide\n"
    )
    assert (config.run_dir, config.episodes) == ("runs/oscillator-7", 7)
    assert config.algorithm.critic_hidden == [9, 9]


@pytest.mark.parametrize("name", shipped_configs())
def test_a_printed_config_loads_as_itself(name):
    config = read_draft(name, ()).resolved({})
    Path("config.yaml").write_text(to_yaml(config), encoding="utf-8")
    assert read_draft("config.yaml", ()).resolved({}) == config


@pytest.mark.parametrize("name", ALL_ALGORITHMS[1:])
@pytest.mark.parametrize("task", ["mpe_corridor", "mujoco_ant"])
def test_naming_an_algorithm_brings_its_own_defaults_and_budget(name, task):
    spelt_out = to_yaml(load_config(task, ["iterations=77", "algorithm.minibatch=5", "seed=3"]))
    switched = load(spelt_out, f"algorithm.name={name}")
    assert switched == load_config({"task": task, "algorithm": name, "seed": 3})
    assert (switched.iterations, switched.algorithm.minibatch) != (77, 5)
    assert load(spelt_out, "iterations=9", f"algorithm.name={name}").iterations == 9


@pytest.mark.parametrize(
    "data",
    [
        b"0.1\n0.25\n",
        b"dt\r\n.1\r\n\r\n2.5e-1",
        "Intervalles mesurés\nΔt (s)\n0.1\n0.25\n".encode("utf-16"),
        b'\xef\xbb\xbf"dt",\n"0.1",\n"0.25",\n,\n',
        b"dt,note\n0.1,checked\n0.25,\n",
        b"# seconds\n 0.1 # first\n0.25\t\n",
    ],
)
def test_a_file_of_intervals(data):
    Path("beside").mkdir()
    Path("beside/my dt.csv").write_bytes(data)
    Path("beside/run.yaml").write_text("task: {name: mpe_line, clock: {file: my dt.csv}}")
    clock = load_config("beside/run.yaml").task.clock
    assert (clock.kind, clock.intervals, clock.file) == ("list", [0.1, 0.25], None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.1\n0,25\n", "line 2.*comma"),
        ("0.1\n0\n", "line 2.*greater than 0"),
        ("nan\n0.1\n", "line 1.*finite"),
        ("0.1\nfast\n", "line 2.*finite number"),
        ("1,0.1\n2,0.2\n", "line 1.*several columns"),
        ("dt\nn/a\n0.1\n", "line 2.*finite number"),
        ("dt\n#DIV/0!\n0.1\n", "line 2.*finite number"),
        ("dt\nabout 0.2\n0.1\n", "line 2.*finite number"),
        ('dt\n""\n0.1\n', "line 2.*empty"),
        ("dt\n", "no intervals"),
    ],
)
def test_a_bad_file_of_intervals(text, message):
    Path("dt.txt").write_text(text)
    with pytest.raises(EpiError, match=message):
        read_intervals(Path("dt.txt"))
