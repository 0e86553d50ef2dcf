"""Guards from `fit` to their exports."""

import ctypes
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from exported import Library, export, floats, graph, needs_a_compiler
from guarded_plants import CLOCK
from support import barely_trained, differences, learned_state, tiny_fit

import epi_lightning as epi

pytestmark = pytest.mark.slow
FILE = Path(__file__).with_name("guarded_plants.py")


def config(plant, controller, file=FILE):
    return {"task": {"name": f"{FILE}:{plant}", "guard": f"{file}:{controller}", "clock": CLOCK}}


def test_a_guard_is_certified_with_its_controller_until_that_is_edited():
    shutil.copy(FILE, "own.py")
    keys = ["iterations=40", "risk=0.005", "run_dir=run", "trainer.enable_progress_bar=false"]
    summary = epi.fit(config("Cart", "PI", "own.py"), keys)
    assert summary["certificate"]["certified"]
    assert "covers no other controller" in summary["certificate"]["covers"]
    found = epi.evaluate("run", against="own.py:PI", episodes=300)
    assert (
        found["against"]["violating"]["policy"]
        <= 1
        < 100
        < found["against"]["violating"]["controller"]
    )
    assert 0 < found["intervention_rate"] < 0.4
    margins = epi.verify("run", search=0, jobs=1)["margins"]
    assert next(it for it in margins if it["name"] == "proposals")["tolerated"] >= 0.01
    assert "#define GUARD_CERTIFIED 1" in epi.export("run", "guard.c").with_suffix(".h").read_text()
    Path("own.py").write_text(FILE.read_text().replace("gain=3.0", "gain=5.0"))
    header = export("run", "guard.c").with_suffix(".h").read_text()
    assert "#define GUARD_CERTIFIED 0" in header and "own.py has changed" in header


def test_a_guards_run_resumes_exactly():
    keys = "iterations=7", "algorithm.memory=true", "task.delay=[0,0.1]"
    whole = tiny_fit(config("Crane", "Three"), *keys, "run_dir=whole")
    tiny_fit(config("Crane", "Three"), *keys, "run_dir=parts", "trainer.max_steps=3")
    resumed = epi.fit(ckpt_path="parts")
    assert not differences(*(learned_state(it["checkpoint"]) for it in (whole, resumed)))
    assert not whole["certificate"]["out_of_bounds"]


def lively_guard(plant, controller, *keys):
    """Its faces pass some proposals, and cut others."""
    contents = torch.load(barely_trained(config(plant, controller), *keys)["checkpoint"])
    weights = contents["state_dict"]
    for name in (it for it in weights if it.startswith("policy.") and "layers" in it):
        weights[name].normal_(std=0.15)
    weights["policy.network.layers.2.bias"].view(-1, 5 if plant == "Crane" else 2)[:, 0] = -1.0
    torch.save(contents, "lively.ckpt")
    return "lively.ckpt", epi.load_policy("lively.ckpt")


def call_guard(library, state, observation, dt, proposed):
    control, value, flag = (
        library.array("CONTROLS"),
        library.array("CONSTRAINTS"),
        np.zeros(1, ctypes.c_int),
    )
    given = floats(observation).ravel(), dt, floats(proposed).ravel(), control, flag, value
    assert library("guard", *state, *given) == 0
    return control, bool(flag[0]), value


@needs_a_compiler
@pytest.mark.parametrize(
    ("plant", "controller", "suffix"), [("Cart", "PI", "pt2"), ("Crane", "Three", "onnx")]
)
def test_exports_filter_as_python_does(plant, controller, suffix):
    remembers, rng = plant == "Crane", np.random.default_rng(0)
    checkpoint, policy = lively_guard(plant, controller, f"algorithm.memory={remembers}")
    library = Library(export(checkpoint, "guard.c"))
    run, described = graph(export(checkpoint, f"guard.{suffix}"))
    used, state, memory, kept = policy.guard.fallback.used.numpy() > 0, [], None, []
    controls = floats([[1.0, 0.4, 0.3][: used.sum()]])
    if remembers:
        state, memory = [library.array("MEMORY")], policy.reset(controls)
        assert library("reset_from", *state, controls[0]) == 0
        padded = np.append(controls, 0).reshape(1, 2, 2)
        kept = graph(Path(f"guard.reset.{suffix}"))[0](padded)
    flags = []
    for step in range(60):
        seen, proposed = (
            rng.normal(0, 0.5, (1, len(used), 2)),
            np.zeros((1, *used.shape), np.float32),
        )
        proposed[0, used] = controls[0] + rng.normal(0, [1.5, 0.05, 0.2][: used.sum()]) * (
            step % 3 > 0
        )
        proposed[0, 0, 0] = np.nan if step == 7 else proposed[0, 0, 0]
        wanted, memory = policy.step(seen, [0.2], memory, proposed=proposed)
        controls, flag = wanted.numpy()[:, used], bool(policy.stepped_in)
        of_graph, *kept, stepped_in, value = run(seen, [0.2], proposed, *kept)
        in_c = call_guard(library, state, seen, 0.2, proposed[0, used])
        for found in (in_c, (of_graph[0, used], stepped_in[0], value[0])):
            assert found[1] == flag
            np.testing.assert_allclose(found[0], controls[0], atol=2e-4 * flag, rtol=0)
            np.testing.assert_allclose(found[2], policy.constraint_value[0], atol=1e-4)
        flags.append(flag)
    assert 5 < sum(flags) < 55 and flags[7] and described["guards"] == controller
