import pytest
import torch
from support import ALL_ALGORITHMS, ALL_TASKS, differences, learner, tiny_fit

import epi_lightning
from epi_lightning.training.checkpoints._checkpoint import Checkpoint

every_algorithm = pytest.mark.parametrize("name", ALL_ALGORITHMS)
FAMILIES = ["mpe_corridor", "oscillator", "mujoco_ant", "mujoco_half_cheetah", "examples/arm"]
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


@every_algorithm
@pytest.mark.parametrize("switch", ["safety=false", "discrete_time=true", "residual_weight=0"])
def test_each_switch_reaches_the_policy(name, switch):
    common = "oscillator", f"algorithm.name={name}", "iterations=8", "task.gap=-1.2"
    default, switched = (
        train(*learner(*common, *extra)) for extra in ([], [f"algorithm.{switch}"])
    )
    assert differences(default, switched)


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
    summary = tiny_fit({"task": {"name": "uneven.py:Uneven"}}, f"algorithm.name={name}")
    action = epi_lightning.load_policy(summary["checkpoint"])(
        torch.rand(4, 2, 3), torch.full((4,), 0.05)
    )
    assert (action == 0).all(0).tolist() == [[False, True], [False, False]]
