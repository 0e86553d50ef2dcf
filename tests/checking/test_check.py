"""What `check` says of hidden things, of the graph, and of limits on controls and ends."""

import numpy as np
import pytest
import torch

import epi_lightning as epi


class Cart(epi.ODESystem):
    action_sizes, state_names, start_bounds = (1,), ("place", "speed"), [(0, 1), (-1, 1)]

    def f(self, x, u):
        return [x[:, 1], u[:, 0]]

    def l(self, x, u):
        return u[:, 0] ** 2

    def c(self, x):
        return x[:, 1] - 1.01


def findings(*overrides, **members):
    config = {"task": {"name": type("Mine", (Cart,), members), "clock": {"dt": 0.1, "duration": 1}}}
    return {it["topic"]: (it["level"], it["message"]) for it in epi.check(config, overrides)}


@pytest.mark.parametrize(
    ("overrides", "members", "words"),
    [
        (["task.delay=0.01"], {}, "task.delay"),
        (["task.actuator_gain=[0.9,1.1]"], {}, "task.actuator_gain"),
        ([], {"sensor_noise": {"place": 0.1}}, "sensor_noise"),
        ([], {"parameter_bounds": {"m": (1, 2)}, "hidden_parameters": ["m"]}, "m, which no agent"),
        ([], {"sees": [("place",)]}, "speed, which no agent"),
        ([], {"action_sizes": (1, 1), "sees": [(0,), (0, 1)]}, "speed, which not every agent"),
        ([], {"observe": lambda s, x: [x.sum(1, keepdim=True)]}, "1 numbers for 2"),
    ],
)
def test_memory_is_suggested_where_something_is_hidden(overrides, members, words):
    level, message = findings(*overrides, **members)["memory"]
    assert level == "ok" and words in message and "algorithm.memory=true" in message


def test_it_is_not_suggested_for_a_whole_view_or_where_it_is_set():
    def observe(self, x):
        return [torch.stack([x[:, 0].cos(), x[:, 0].sin(), x[:, 1]], 1)]

    assert "memory" not in findings("task.actuator_gain=0.9", observe=observe)
    assert "is true" in findings("task.delay=0.1", "algorithm.memory=true")["memory"][1]


def test_it_says_whether_training_runs_on_a_graph():
    def f(self, x, u):
        return [x[:, 1], u[:, 0] + torch.from_numpy(np.cbrt(9 + x[:, 0].detach().numpy()))]

    assert findings()["graph"] == ("ok", "training runs on a traced graph of f, l and c.")
    level, message = findings(f=f)["graph"]
    assert level == "ok" and f"line {f.__code__.co_firstlineno + 1} of test_check.py" in message


def test_limits_on_controls_and_on_the_end_raise_no_false_alarm():
    found = findings(
        "task.delay=[0,0.2]",
        "task.clock.announced=false",
        control_rate_bounds=2,
        l=lambda s, x, u, u_prev: (u - u_prev)[:, 0] ** 2,
        c=lambda s, x, u: {"power": (x[:, 1] * u[:, 0]).abs() - 0.3},
        final_constraint=lambda s, x: {"goal": x[:, 0].abs() - 0.1},
    )
    assert {level for level, _ in found.values()} == {"ok"}
    assert "goal" in found["binding"][1] and "goal" not in found["start"][1]


def test_what_fit_would_refuse_is_an_error():
    found = findings("task.clock.endless=true", l=lambda s, x, u, t: t.sin())
    assert found["installation"][0] == "error" and "bare t" in found["installation"][1]
