import pytest
import torch
from support import (
    ALL_ALGORITHMS,
    ALL_TASKS,
    THOROUGH,
    barely_trained,
    differences,
    distance,
    learner,
)
from torch.nn.utils import parameters_to_vector

import epi_lightning
from epi_lightning.training.checkpoints._checkpoint import Checkpoint

every_algorithm = pytest.mark.parametrize("name", ALL_ALGORITHMS)
ROBOTS = ["mujoco_ant", "mujoco_half_cheetah", "examples/arm"]
FAMILIES = [
    "mpe_corridor",
    "oscillator",
    *(pytest.param(it, marks=pytest.mark.slow) for it in ROBOTS),
]
MECHANISMS = {
    "epi": "z/mean",
    "epi_printed": "z/mean",
    "macpo": "safety/case_recovery",
    "mappo_lag": "safety/multiplier",
    "sac_lag": "safety/multiplier",
    "eppo": "safety/z",
    "cbf": "safety/barrier_derivative_loss",
    "penalty": "safety/penalty",
}


def train(algorithm, batches):
    for batch in batches:
        report = algorithm.training_step(batch)
        assert "fault" not in report
        assert all(torch.as_tensor(value).isfinite().all() for value in report.values())
    assert all(value.isfinite().all() for value in algorithm.state_dict().values())
    return algorithm.policy.network.state_dict()


@every_algorithm
@pytest.mark.parametrize("config", FAMILIES)
def test_fit_evaluate_and_load_policy(trained, name, config):
    summary = trained(config, name)
    assert (summary["status"], summary["skipped_iterations"]) == ("finished", 0)
    assert MECHANISMS[name] in summary["history"][-1]
    assert epi_lightning.evaluate(summary["checkpoint"], episodes=2) == summary["metrics"]
    task, policy = (
        Checkpoint.open(summary["checkpoint"]).task,
        epi_lightning.load_policy(summary["checkpoint"]),
    )
    inputs = 1e3 * torch.randn(5, task.agents, task.observation_dim), torch.rand(5)
    action = policy(*inputs)
    assert action.shape == (5, task.agents, task.action_dim) and action.abs().max() <= 1
    assert torch.equal(action, policy(*inputs))


@pytest.mark.slow
@every_algorithm
def test_an_update_moves_the_policy_on_all_14_tasks(name):
    for config, *overrides in ALL_TASKS:
        algorithm, batches = learner(config, f"algorithm.name={name}", "iterations=2", *overrides)
        before = {
            key: value.clone() for key, value in algorithm.policy.network.state_dict().items()
        }
        assert differences(before, train(algorithm, batches)), config


@every_algorithm
@pytest.mark.parametrize("gap", [100, -100], ids=["none violates", "all violate"])
def test_extreme_batches_train_without_nan(name, gap):
    limit = ["algorithm.cost_limit=0"] * (name in ("macpo", "mappo_lag", "sac_lag"))
    algorithm, batches = learner(
        "oscillator", f"algorithm.name={name}", f"task.gap={gap}", "iterations=6", *limit
    )
    batches = [train(algorithm, [batch]) and batch for batch in batches]
    assert (batches[-1]["next", "constraint"] > 0).float().mean() == (gap < 0)


def learned_move(name, *overrides):
    """How training moves the actors' weights. Adam and no clipping keep the critics apart."""
    plain = "algorithm.optimiser=adam", "algorithm.max_gradient_norm=1e9", "algorithm.safety_end=0"
    plain += ("algorithm.hard_share=0",) * (name == "epi")
    algorithm, batches = learner(
        "oscillator", f"algorithm.name={name}", "iterations=5", "task.gap=-1.2", *plain, *overrides
    )
    before = parameters_to_vector(algorithm.policy.network.parameters())
    train(algorithm, batches)
    return (parameters_to_vector(algorithm.policy.network.parameters()) - before).detach()


@every_algorithm
def test_without_safety_the_policy_ignores_where_the_constraint_lies(name):
    heeding, ignoring = (
        distance(*(learned_move(name, *switch, f"task.gap={gap}") for gap in (-1.2, 100)))
        for switch in ([], ["algorithm.safety=false"])
    )
    assert ignoring < 1e-4 and heeding > 1e-2


@every_algorithm
def test_discrete_time_matters_only_on_an_irregular_clock(name):
    """On a regular one, all that it does is to drop the residual."""
    switches = "algorithm.discrete_time=true", "algorithm.residual_weight=0"
    irregular, regular = (
        distance(*(learned_move(name, *clock, switch) for switch in switches))
        for clock in ([], ["task.clock.kind=fixed", "task.clock.dt=0.0625"])
    )
    assert regular < 1e-4 and irregular > 1e-2


@every_algorithm
def test_the_residuals_weight_lowers_the_residual(name):
    residuals = []
    for weight in (1e-9, 1e3):
        settings = f"name={name}", f"residual_weight={weight}", *THOROUGH
        algorithm, batches = learner("oscillator", *(f"algorithm.{it}" for it in settings))
        residuals.append(float(algorithm.training_step(next(batches))["loss/residual"]))
    assert residuals[1] < 0.5 * residuals[0]


def test_discrete_time_discounts_by_the_step_and_has_no_residual():
    algorithm, batches = learner(
        "oscillator", "algorithm.name=mappo_lag", "algorithm.discrete_time=yes"
    )
    batch = next(batches)
    rollout = algorithm.read(batch)
    assert (
        len(algorithm.horizon.decay(rollout.dt).unique()) == 1 < len(rollout.decision_dt.unique())
    )
    assert "loss/residual" not in algorithm.training_step(batch)


@every_algorithm
def test_agents_with_unequal_controls(name, tmp_path):
    (tmp_path / "uneven.py").write_text(
        "import torch\nfrom epi_lightning import ODESystem\n"
        "class Uneven(ODESystem):\n"
        "    action_sizes = (1, 2)\n"
        "    def start(self, n, generator): return torch.rand(n, 3, generator=generator)\n"
        "    def f(self, x, u): return u\n"
        "    def l(self, x, u): return x.square().sum(-1)\n"
        "    def c(self, x): return x[:, :2] - 1.1\n"
    )
    summary = barely_trained({"task": {"name": "uneven.py:Uneven"}}, f"algorithm.name={name}")
    action = epi_lightning.load_policy(summary["checkpoint"])(
        torch.rand(4, 2, 3), torch.full((4,), 0.05)
    )
    assert (action == 0).all(0).tolist() == [[False, True], [False, False]]
