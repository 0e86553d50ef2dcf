"""An export's labels, ranges and certificate are true, and it overwrites only exports."""

import json
import re
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from exported import Library, export, floats, graph, needs_a_compiler
from lightning import Callback
from support import TESTS, quiet_trainer, system_of, tiny_build, tiny_fit

import epi_lightning as epi
from epi_lightning.cli._main import main
from epi_lightning.systems.core._description import problem_of
from epi_lightning.systems.core._sensing import observation_names
from epi_lightning.training.checkpoints._checkpoint import Checkpoint


class Calm(epi.ODESystem):
    action_sizes, start_bounds, state_names = (1,), [(0, 0.1)], ("level",)

    def f(self, x, u):
        return u - x

    def l(self, x, u):
        return x[:, 0] ** 2

    def c(self, x):
        return {"*/ #error full": x[:, 0] - 5}


class Rising(Calm):
    """It violates within its episode, whatever is done."""

    def f(self, x, u):
        return 10 + u

    def c(self, x):
        return x[:, 0] - 2


class Instrumented(Calm):
    parameter_bounds = {"first": (0, 1), "second": (0, 1)}

    def observe(self, t, x, p):
        level = x[:, 0]
        true = [level, 57.25 * level - p.first + 3, t]
        switched = [torch.where(t < 2, p.first, p.second), 1.0 * (t > 2), t.clamp(max=2)]
        brief = level + ((t > 1.5) & (t < 1.55))
        bent = [level.clamp(max=4), level.clamp(min=-900), (level + 3) % 6 - 3]
        return torch.stack([*true, *switched, brief, *bent], -1)[:, None]


class Tabled(Calm):
    def observe(self, x):
        if x.abs().max() > 50:
            raise ValueError("beyond the table")
        return torch.cat([x, x.clamp(max=0.5)], -1)[:, None]


@pytest.mark.parametrize(
    ("plant", "names"),
    [
        (Instrumented, ("level", "57.25 * level + 3 - first", "t", *[""] * 7)),
        (Tabled, ("level", "")),
    ],
)
def test_an_input_is_named_only_if_it_is_that_signal_throughout(plant, names):
    system = system_of({"task": {"name": plant}})
    assert observation_names(system, problem_of(system)) == names


class Spy(Callback):
    def __init__(self):
        self.levels, self.dt = [], []

    def on_train_batch_end(self, trainer, model, outputs, batch, index):
        self.levels += batch["observation"].flatten().tolist()
        self.dt += batch["dt"].flatten().tolist()


@pytest.fixture(scope="module")
def rising(tmp_path_factory):
    """A run in two halves, and all that it saw."""
    spy, path, resumed = Spy(), tmp_path_factory.mktemp("rising") / "it.ckpt", None
    for steps in (2, 3):
        model, data = tiny_build({"task": {"name": Rising}})
        trainer = quiet_trainer(callbacks=[spy], max_steps=steps, enable_checkpointing=False)
        trainer.fit(model, datamodule=data, ckpt_path=resumed)
        trainer.save_checkpoint(resumed := path, weights_only=False)
    return path, spy


@needs_a_compiler
@pytest.mark.parametrize(
    "form", ["python", "c", "pt2", pytest.param("onnx", marks=pytest.mark.slow)]
)
def test_the_ranges_are_what_training_visited_safely_and_every_form_tests_them(rising, form):
    path, spy = rising
    kept = [level for level in spy.levels if level <= 2]
    assert len(spy.levels) == 3 * 4 * 12 > len(kept)
    ends = floats([[min(kept), min(spy.dt)], [max(kept), max(spy.dt)]])
    beyond = np.nextafter(ends, floats([[-np.inf], [np.inf]]))
    rows = [*ends, ends.mean(0)]
    rows += [(level, ends[0, 1]) for level in (*beyond[:, 0], np.nan)]
    rows += [(ends[0, 0], dt) for dt in (*beyond[:, 1], np.nan)]
    level, dt = floats(rows).T
    if form == "python":
        found = epi.load_policy(path).in_range(level[:, None, None], dt)
    elif form == "c":
        library = Library(export(path, "it.c"))
        assert '"level", trained from {:.9g} to {:.9g}'.format(*ends[:, 0]) in library.header
        found = library.rows("in_range", 0, level[:, None], dt)[1]
    else:
        export(path, f"it.{form}", agent=0)
        call, described = graph(Path(f"it.in_range.{form}"))
        assert described["agents"][0]["ranges"] == [ends[:, 0].tolist()]
        (found,) = call(level[:, None], dt)
    assert found.tolist() == [True] * 3 + [False] * 6


def test_an_old_checkpoint_has_no_test_of_ranges_and_leaves_no_stale_one(rising):
    old = TESTS / "fixtures" / "reactor.ckpt"
    with pytest.raises(epi.EpiError, match="holds no ranges"):
        epi.load_policy(old).in_range([[[0.8, 324]]], [2.5])
    export(rising[0], "it.pt2")
    assert graph(export(old, "it.pt2"))[1]["ranges_from"] is None
    assert sorted(path.name for path in Path().iterdir()) == ["it.pt2", "it.reset.pt2"]


def prose(header):
    return re.sub(r"\s+\*\s+", " ", header)


def test_an_unsafe_policy_is_exported_only_on_demand_and_then_says_so(capsys):
    tiny_fit({"task": {"name": Rising}}, "run_dir=run", "iterations=1")
    assert main(["export", "run", "-o", "out/it.c"]) != 0
    assert "--allow_unsafe" in capsys.readouterr().err and not Path("out").exists()
    assert main(["export", "run", "-o", "out/it.c", "--allow_unsafe"]) == 0
    header = prose(Path("out/it.h").read_text())
    assert "NOT SAFE" in header and "no certificate" in header and "IT_CERTIFIED 0" in header
    described = graph(export("run", "it.pt2"))[1]
    assert described["unsafe"] and described["certificate"] is None


@needs_a_compiler
@pytest.mark.slow
def test_an_export_holds_the_certificate_or_says_that_it_has_none():
    summary = tiny_fit({"task": {"name": Calm}}, "run_dir=run")
    assert "IT_CERTIFIED 1" in epi.export("run", "it.c").with_suffix(".h").read_text()
    Path(summary["certificate"]["file"]).unlink()
    header = prose(epi.export("run", "it.c").with_suffix(".h").read_text())
    assert "no certificate" in header and "NOT SAFE" not in header and "IT_CERTIFIED 0" in header
    result = epi.verify("run", risk=0.05, search=0, margins=False, jobs=1)
    header, described = (
        Library(epi.export("run", "it.c")).header,
        graph(epi.export("run", "it.pt2"))[1],
    )
    assert "IT_CERTIFIED 1" in header and "no certificate" not in prose(header)
    lines = re.findall(r'^ \*   ("\w+": .*)$', header, re.MULTILINE)
    assert json.loads(f"{{{','.join(lines)}}}") == described["certificate"]
    assert described["certificate"]["episodes"] == result["episodes"] and not described["unsafe"]


def a_users_model(path):
    if path.suffix == ".pt2":
        torch.export.save(torch.export.export(torch.nn.Linear(1, 1), (torch.zeros(1),)), path)
    else:
        onnx.save(onnx.helper.make_model(onnx.helper.make_graph([], "mine", [], [])), path)


@pytest.mark.parametrize(
    ("output", "foreign"),
    [
        ("it.c", "it.c"),
        ("it.c", "it.h"),
        ("it.pt2", "it.pt2"),
        ("it.pt2", "it.in_range.pt2"),
        ("it.onnx", "it.onnx"),
        ("it.onnx", "it.departure.onnx"),
    ],
)
def test_a_file_that_is_no_export_is_left_alone(rising, output, foreign):
    path = Path(foreign)
    for write in [lambda it: it.write_text("mine"), *[a_users_model] * (output != "it.c")]:
        write(path)
        before = path.read_bytes()
        with pytest.raises(epi.EpiError, match=f"{foreign} exists and is not an export"):
            export(rising[0], output, monitor=True)
        assert [it.read_bytes() for it in Path().iterdir()] == [before]


@pytest.mark.parametrize("suffix", ["pt2", pytest.param("onnx", marks=pytest.mark.slow)])
def test_an_export_of_the_first_release_may_be_replaced(suffix):
    """It was the bare policy, with no metadata."""
    stored, path = TESTS / "fixtures" / "format-1" / "epi", Path(f"it.{suffix}")
    policy = Checkpoint.open(stored).algorithm().policy
    example = policy.normaliser.mean.repeat(7, 1, 1), torch.ones(7)
    program = torch.export.export(policy, example, dynamic_shapes=[{0: torch.export.Dim("n")}] * 2)
    if suffix == "pt2":
        torch.export.save(program, path)
    else:
        names = {"input_names": ["observation", "dt"], "output_names": ["action"]}
        onnx.save(torch.onnx.export(program, verbose=False, **names).model_proto, path)
    for _ in range(2):
        assert graph(export(stored, path))[1]["outputs"] == ["action"]
