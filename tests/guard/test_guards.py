"""Guards from `fit` to their exports."""

import ctypes
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from exported import Library, export, floats, graph, needs_a_compiler
from guarded_plants import CLOCK
from support import TESTS, barely_trained, differences, learned_state, tiny_fit

import epi_lightning as epi
from epi_lightning.config.plugins._classes import import_object
from epi_lightning.tasks._settings import load_config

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
    if plant == "Crane":
        weights["policy.network.layers.2.bias"].view(-1, 5)[:, 0] = -1.0
    else:  # a face on either side
        weights["policy.network.layers.2.bias"].copy_(torch.tensor([-1.0, 2.0, -1.0, -2.0]))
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
        if step % 3 == 0:  # the fallback's own controls, which mostly pass
            proposed = policy.step(seen, [0.2], memory, proposed=proposed * np.nan)[0].numpy()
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


@needs_a_compiler
def test_a_pi_controller_and_the_c_of_its_guard_keep_the_installed_tanks_from_spilling():
    """The weights are those of a default run. The plant is simulated here, by Runge-Kutta."""
    task = load_config("examples/guarded_tanks").task
    keys = "iterations=2", "trainer.max_steps=1", "evaluation.final_episodes=2", "run_dir=run"
    keys += "algorithm.actor_hidden=[32,32]", "episodes=4", "trainer.enable_progress_bar=false"
    contents = torch.load(epi.fit("examples/guarded_tanks", keys)["checkpoint"])
    contents["state_dict"] |= torch.load(TESTS / "fixtures" / "tanks_guard.pt")
    torch.save(contents, "trained.ckpt")
    library = Library(export("trained.ckpt", "tanks.c"))
    plant, pid, count = import_object(task.name), import_object(task.guard), 100

    def episodes(guarded):
        rng = np.random.default_rng(0)
        x = torch.tensor(rng.uniform(*np.array(plant.start_bounds).T, (count, 4)))
        delay, gain = (
            torch.tensor(rng.uniform(*it)) for it in ((0, 4, (count, 1)), (0.95, 1.05, (count, 2)))
        )
        states = [np.zeros_like(library.array("MEMORY")) for _ in range(count)]
        dt, memory, sent, flags, worst = (
            torch.full((count, 1), 8.0),
            None,
            [],
            [],
            torch.zeros(count),
        )
        for _ in range(60):
            noise = list(plant.sensor_noise.values()) * rng.standard_normal((count, 4))
            seen = (x + torch.tensor(noise)).float()[:, None].expand(-1, 2, -1)
            u, memory = pid.step(seen, dt[:, 0].float(), memory)
            if guarded:
                rows = zip(states, seen, dt[:, 0].tolist(), u, strict=True)
                controls, stepped_in, _ = zip(
                    *(call_guard(library, [s], *it) for s, *it in rows), strict=True
                )
                memory = pid.track(u := torch.tensor(np.array(controls)), memory)
                flags.append(stepped_in)
            sent.append(u)
            dt = torch.tensor(rng.uniform(4, 12, (count, 1)))
            for held, h in [(sent[-2:][0], delay)] + [(u, (dt - delay) / 3)] * 3:
                k = [0.0]
                for reach in (0, 0.5, 0.5, 1):
                    k.append(torch.stack(plant.f(x + reach * h * k[-1], gain * held), 1))
                x = x + h / 6 * (k[1] + 2 * k[2] + 2 * k[3] + k[4])
                worst = worst.maximum(x[:, 2:].amax(1))
        return worst.numpy(), np.array(flags), torch.stack(sent).diff(dim=0).abs().sum()

    (alone, _, travel), (worst, stepped_in, guarded_travel) = episodes(False), episodes(True)
    assert (alone > 7).mean() > 0.4 and worst.max() < 7
    assert (alone < 6.5).sum() >= 3 and stepped_in[:, alone < 6.5].mean() <= 0.01
    assert guarded_travel < 1.3 * travel  # it does not chatter
