import pytest
import torch
from support import THOROUGH, differences, distance, learner, tiny_fit

import epi_lightning

QUIET = ["trainer.enable_progress_bar=false", "evaluation.final_episodes=200"]
SHORT = ["iterations=100", "episodes=32", "risk=0.01", *QUIET]


@pytest.fixture(scope="module")
def formation(tmp_path_factory):
    return epi_lightning.fit("mpe_formation", [*SHORT, f"run_dir={tmp_path_factory.mktemp('run')}"])


@pytest.mark.slow
def test_epi_learns(formation):
    untrained = tiny_fit(
        "mpe_formation", "iterations=1", "task.clock.steps=50", "algorithm.actor_rate=1e-9"
    )
    assert untrained["metrics"]["cost"] > 8
    assert formation["metrics"]["cost"] < 1.15 * 2.140


@pytest.mark.slow
def test_epi_learns_with_learned_models():
    learned = ["algorithm.dynamics=learned", "algorithm.cost=learned"]
    metrics = epi_lightning.fit("oscillator", [*SHORT, "iterations=50", *learned])["metrics"]
    assert metrics["cost"] < 1.5 and metrics["violation_rate"] < 0.03


@pytest.mark.slow
def test_epi_respects_a_constraint_that_the_cheapest_path_breaks(formation):
    reckless = epi_lightning.fit(
        "mpe_formation", [*SHORT, "iterations=50", "algorithm.safety=false"]
    )
    assert reckless["metrics"]["violation_rate"] > 0.8
    assert formation["metrics"]["violation_rate"] < 0.03


def actor_after(*overrides):
    algorithm, batches = learner("mpe_corridor", "iterations=6", *overrides)
    reports = [algorithm.training_step(batch) for batch in batches]
    return algorithm.policy.network.state_dict(), reports


LOSSES = ["target", "residual", "vgi"]


class Recording(epi_lightning.EPI):
    def actor_losses(self, rollout, gradient):
        self.actor_gradient = gradient
        return super().actor_losses(rollout, gradient)


def taught_by(loss):
    """The critic's losses after steps on one alone, and the actors' gradient that follows."""
    weights = [f"algorithm.{name}_weight={int(name == loss)}" for name in LOSSES]
    settings = f"name={__name__}:Recording", "return_trace=0.9", "horizon=1", *THOROUGH
    algorithm, batches = learner("mpe_corridor", *weights, *(f"algorithm.{it}" for it in settings))
    report = algorithm.training_step(next(batches))
    algorithm.training_step(next(batches))
    return report, algorithm.actor_gradient


@pytest.mark.parametrize("loss", LOSSES)
def test_each_critic_loss_is_lowered_and_reaches_the_policy(loss):
    (untaught, blind), (taught, guided) = taught_by(None), taught_by(loss)
    assert taught[f"loss/{loss}"] < 0.9 * untaught[f"loss/{loss}"]
    assert distance(blind, guided) > 1e-2


@pytest.mark.parametrize("trace", ["null", 0.9])
def test_every_gradient_that_a_costate_reads_is_the_critics_own(trace):
    """The others are skipped, for speed."""
    algorithm, batches = learner("mpe_corridor", f"algorithm.constraint_trace={trace}")
    algorithm.training_step(next(batches))
    rollout = algorithm.read(next(batches))
    read = (algorithm.evaluation.traces(rollout) < 1).any(-1)
    found = algorithm.evaluation.values(rollout, 0.0).later_gradient[:, 1:]
    wanted = algorithm.critics.with_gradient(rollout.next_state)[1][:, :, 1:]
    assert wanted[read].abs().min() > 0 and read.all() == (trace == 0.9)
    torch.testing.assert_close(found, wanted[read])


def test_the_branch_is_decided_by_the_constraints_value_and_the_margin_alone():
    algorithm, batches = learner("mpe_corridor")
    rollout = algorithm.read(next(batches))
    values, clearance = algorithm.evaluation.values(rollout, 0.0), algorithm.constraints.clearance
    v_cons = clearance * (torch.rand_like(rollout.constraint) * 4 - 3)
    reports = []
    for _ in range(2):
        returns = values.now[..., 0] = torch.rand_like(rollout.dt)
        reports.append(algorithm.outer_step(rollout, values, returns[..., None], v_cons)[1])
        assert torch.equal(reports[-1]["episode/branch"] > 0, v_cons > -clearance)
        # z* is the return's value, scaled into its range, unless the state is unsafe.
        z, safe = reports[-1]["episode/z"], (v_cons <= 0).all(-1)
        assert (z[~safe] == 10).all()
        assert torch.corrcoef(torch.stack([z[safe], returns[safe]]))[0, 1] > 0.9999


def test_the_constraint_reaches_the_actors_only_through_its_branch():
    (low, below), (high, above) = (
        actor_after(f"algorithm.z_offset={offset}") for offset in (-2, 2)
    )
    assert (below[-1]["branch/constraint"], above[-1]["branch/constraint"]) == (0, 1)
    assert not differences(low, actor_after("algorithm.safety=false", "algorithm.z_offset=-2")[0])
    assert differences(low, high)


def test_the_units_of_the_cost_do_not_matter():
    reports = []
    for scale in (2.0**-10, 2.0**20):
        algorithm, batches = learner(
            "examples/pendulums", f"task.arguments={{cost_scale: {scale}}}"
        )
        reports.append([algorithm.training_step(batch) for batch in batches][-1])
    for tag in ("z/mean", "branch/constraint", "loss/actor"):
        assert float(reports[0][tag]) == pytest.approx(float(reports[1][tag]), rel=0.01)
    assert reports[0]["z/clipped"] == reports[1]["z/clipped"] == 0


def test_a_tasks_own_terms_are_the_default_and_learned_ones_an_option():
    learned, known = (
        {
            key.split(".")[1]
            for key in learner("mpe_line", *extra)[0].state_dict()
            if key.startswith("models.")
        }
        for extra in (
            ["algorithm.dynamics=learned", "algorithm.cost=learned"],
            ["algorithm.constraint=learned"],
        )
    )
    assert learned - known == {"dynamics", "cost"}
    assert known - learned == {"constraint", "graded"}
    summary = tiny_fit("oscillator", "algorithm.dynamics=known", "algorithm.cost=known")
    assert epi_lightning.evaluate(summary["checkpoint"], episodes=2) == summary["metrics"]
    with pytest.raises(epi_lightning.EpiError, match="dynamics=known"):
        tiny_fit("mujoco_ant", "algorithm.dynamics=known")


@pytest.mark.slow
@pytest.mark.parametrize("task", ["mpe_target", "oscillator", "mujoco_ant"])
def test_the_printed_equations_train_with_the_papers_networks(task):
    brief = "iterations=2", "risk=0.5", "evaluation.final_episodes=2", "evaluation.episodes=1"
    summary = epi_lightning.fit(f"paper/{task}", ["algorithm.name=epi_printed", *QUIET, *brief])
    assert (summary["algorithm"], summary["skipped_iterations"]) == ("epi_printed", 0)
    layers = epi_lightning.load_policy(summary["checkpoint"]).network.layers
    assert [layer.bias.shape[-1] for layer in layers[:-1]] == [128, 128, 64]
