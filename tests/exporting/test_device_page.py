"""The C loop of docs/device.md, closed around a simulator that shares nothing with the package.

`fixtures/reactor.ckpt` is that page's plant, which 0.3.0 trained for slightly wider ranges.
It lacks what only resuming needs.
"""

import re
import subprocess
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import torch
from exported import needs_a_compiler
from scipy.integrate import odeint
from support import ROOT, TESTS

import epi_lightning
from epi_lightning.tasks._settings import load_config
from epi_lightning.training.checkpoints._checkpoint import Checkpoint

pytestmark = needs_a_compiler

STORED = TESTS / "fixtures" / "reactor.ckpt"
PAGE = (ROOT / "docs" / "device.md").read_text(encoding="utf-8")
BLOCKS = dict(re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL))  # the last of each language


def write_the_pages_files():
    for name, kind in [("reactor.py", "python"), ("reactor.yaml", "yaml"), ("main.c", "c")]:
        Path(name).write_text(BLOCKS[kind], encoding="utf-8")


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("device")):
        write_the_pages_files()
        contents = torch.load(STORED)
        contents["config"]["task"]["name"] = f"{folder / 'reactor.py'}:Reactor"
        torch.save(contents, "reactor.ckpt")
        epi_lightning.export("reactor.ckpt", "reactor.c", monitor=True)
        subprocess.run(BLOCKS["sh"], shell=True, check=True, capture_output=True)
    return folder / "controller"


def tank(y, _, coolant):
    concentration, temperature, _ = y
    reaction = 1.2e9 * np.exp(-8750 / temperature) * concentration
    exchange = (350 - temperature + (coolant - temperature) * 500 / 239) / 60
    cost = 100 * (concentration - 0.5) ** 2 + 1e-4 * (coolant - 300) ** 2
    return (1 - concentration) / 60 - reaction, exchange + reaction * 5e4 / 239, cost


def episode(controller, rng, delay, gain, decisions=80):
    """The greatest temperature, the cost, the last concentration, and whether it alarmed."""
    y, peak = np.array([rng.uniform(0.8, 0.9), rng.uniform(320, 328), 0]), 0.0
    alarms, dt, acting = [], 0.0, None
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen([controller], **pipes) as device:

        def measure(due, elapsed):
            print(due, elapsed, *(y[:2] + rng.normal(0, [0.005, 0.2])), file=device.stdin)
            coolant, alarm = device.stdout.readline().split()
            alarms.append(alarm == "1")
            return float(coolant)

        for _ in range(decisions):
            sent, dt = gain * measure(1, dt), rng.uniform(1, 4)
            check, now = rng.uniform(0, dt), 0.0
            for until in sorted((delay, check, dt)):
                coolant = (acting or sent) if until <= delay else sent
                path = odeint(tank, y, np.linspace(now, until, 20), (coolant,), rtol=1e-9)
                y, now, peak = path[-1], until, max(peak, path[:, 1].max())
                if until == check:
                    measure(0, check)
            acting = sent
    return peak, y[2], y[0], any(alarms)


@pytest.mark.slow
def test_the_page_states_the_shipped_installation_and_the_stored_run_covers_it():
    write_the_pages_files()
    page, shipped = load_config("reactor.yaml"), load_config("plants/reactor_installed")
    stored = Checkpoint.open(STORED).config()
    for key in ("clock", "delay", "actuator_gain"):
        assert getattr(page.task, key) == getattr(shipped.task, key)
    for key in ("delay", "actuator_gain"):
        (low, high), (least, most) = getattr(page.task, key), getattr(stored.task, key)
        assert least <= low and high <= most
    assert page.task.clock == stored.task.clock
    assert all(it.algorithm.memory for it in (page, shipped, stored))
    header = epi_lightning.export(STORED, "reactor.c").with_suffix(".h").read_text()
    assert set(BLOCKS["text"].splitlines()) <= set(header.splitlines())


def test_a_stored_policy_with_a_memory_gives_the_actions_that_it_gave():
    given, policy = (
        torch.load(STORED.with_name("reactor_actions.pt")),
        epi_lightning.load_policy(STORED),
    )
    memory = None
    for observation, dt, wanted in zip(
        given["observation"], given["dt"], given["action"], strict=True
    ):
        action, memory = policy.step(observation, dt, memory)
        torch.testing.assert_close(action, wanted, atol=1e-5, rtol=1e-5)


@pytest.mark.slow
def test_the_loop_is_safe_and_near_the_optimum_on_the_installed_tank(controller):
    rng = np.random.default_rng(0)
    faults = [(delay, gain) for delay in (0.001, 0.999) for gain in (0.95, 1.05)] * 3
    faults += list(rng.uniform([0, 0.95], [1, 1.05], (48, 2)))
    peak, cost, reached, alarmed = np.array([episode(controller, rng, *it) for it in faults]).T
    assert peak.min() > 350 and peak.max() < 353
    # The ideal tank's optimum is about 265, and a coolant that is held at 300 K costs over 2,000.
    assert 265 < cost.mean() < 1.3 * 265 and abs(reached - 0.5).max() < 0.03
    assert alarmed.mean() <= 0.1


@pytest.mark.slow
def test_the_loop_holds_for_ten_times_as_long_as_it_was_trained(controller):
    for gain in (0.95, 1.05):
        peak, _, reached, _ = episode(controller, np.random.default_rng(1), 0.999, gain, 800)
        assert peak < 353 and abs(reached - 0.5) < 0.03


@pytest.mark.slow
def test_the_loop_raises_its_alarm_on_a_fault_and_cools_on_a_bad_reading(controller):
    rng = np.random.default_rng(2)
    assert all(episode(controller, rng, 0.5, gain, 5)[3] for gain in (0.85, 1.15) * 3)
    lines = "1 0 0.85 324\n1 2 0.85 nan\n1 2 0.85 324\n"
    first, bad, after = subprocess.check_output(controller, input=lines, text=True).splitlines()
    assert bad == "250.0000 1" and first == after and first.endswith(" 0")
