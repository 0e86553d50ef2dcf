"""`paper/TASK`: the actors read nothing but the critics."""

import numpy as np
import pytest
import torch
from support import ROOT, THOROUGH, distance, learner, system_of, tiny_fit

import epi_lightning
from epi_lightning.systems.core._episodes import draw_scenarios
from epi_lightning.systems.kernel._simulate import score
from epi_lightning.tasks._settings import load_config

PRESETS = [f"paper/{path.stem}" for path in sorted((ROOT / "conf" / "paper").glob("*.yaml"))]
BEST_KNOWN = 3.298  # on target


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_is_the_papers_algorithm(preset):
    config = load_config(preset)
    own = config.algorithm
    assert (own.name, own.critics_lead, own.dynamics, own.cost) == ("epi", True, *["learned"] * 2)
    assert own.return_trace == own.constraint_trace == own.price_rate == own.hard_share == 0
    assert min(own.target_weight, own.residual_weight, own.vgi_weight) > 0
    assert config.extra_iterations == 0 and config.load_warnings == ()


def second_iteration(*settings, name="epi"):
    """The algorithm, its rollout, the actors' gradient and the report."""
    own = (
        f"name={name}",
        "critics_lead=true",
        "safety_end=0",
        *THOROUGH,
        "critic_steps=8",
        *settings,
    )
    algorithm, batches = learner("mpe_corridor", *(f"algorithm.{it}" for it in own))
    seen, step = [], algorithm.actor_losses
    algorithm.actor_losses = lambda *given: seen.append(given) or step(*given)
    algorithm.training_step(next(batches))
    report = algorithm.training_step(next(batches))
    return algorithm, *seen[-1], report


def hamiltonians_slope(algorithm, rollout, head):
    """Of the models' cost over an interval and the critic's value after it, by autograd."""
    state, reached, dt = (
        it.flatten(0, 1) for it in (rollout.state, rollout.next_state, rollout.dt)
    )
    action = rollout.action.flatten(0, 1).clone().requires_grad_()
    moved = dt[:, None] * algorithm.models.dynamics(state, action, dt)
    total = algorithm.critics(reached + moved - moved.detach())[:, head]
    if head == 0:
        cost = algorithm.models.cost((state + reached) / 2, action, dt)
        total = algorithm.horizon.decay(dt) * total + algorithm.horizon.duration(dt) * cost
    return torch.autograd.grad((total / dt).sum(), action)[0].view_as(rollout.action)


@pytest.mark.parametrize(
    ("name", "setting"),
    [("epi", "z_offset=-9"), ("epi", "return_trace=1"), ("penalty", "horizon=0.2")],
)
def test_on_the_return_branch_the_actors_get_the_return_critics_hamiltonian(name, setting):
    off = ["z_offset=-9"] * (name == "epi")
    algorithm, rollout, gradient, _ = second_iteration(*off, setting, name=name)
    whole = rollout.valid[-1]  # the episodes that were not cut as runaways
    assert distance(gradient[:, whole], hamiltonians_slope(algorithm, rollout, 0)[:, whole]) < 1e-3


def test_on_the_constraint_branch_they_get_a_positive_mix_of_the_other_critics():
    algorithm, rollout, gradient, _ = second_iteration("z_offset=9")
    slopes = torch.stack(
        [hamiltonians_slope(algorithm, rollout, it).ravel() for it in (1, 2, 3)], 1
    )
    weights = torch.linalg.lstsq(slopes, gradient.reshape(-1, 1)).solution[:, 0]
    assert (weights > 0).all() and distance(slopes @ weights, gradient.ravel()) < 1e-3


def test_the_critics_decide_the_branch_whatever_the_rollout_saw():
    algorithm, rollout, _, report = second_iteration("margin=0.5")
    clearance = algorithm.constraints.clearance
    foreseen = algorithm.critics(rollout.next_state)[..., 1:] > -clearance
    assert torch.equal(report["episode/branch"] > 0, foreseen)
    assert 0 < foreseen.sum() < foreseen.numel()


def cost_after(iterations, frozen):
    usual = "task.clock.steps=50", "episodes=24", f"iterations={iterations}"
    own = "minibatch=256", "critic_steps=10", "actor_steps=8", "safety=false"
    own += "actor_hidden=[32,32]", "critic_hidden=[32,32]"
    algorithm, batches = learner("paper/mpe_target", *usual, *(f"algorithm.{it}" for it in own))
    if frozen:
        algorithm.descent.optimisers["critic"].step = lambda: None
    for batch in batches:
        algorithm.training_step(batch)
    system, rng = system_of("mpe_target"), np.random.default_rng(0)
    return score(system, algorithm.policy, draw_scenarios(system, 32, rng), rng).cost.mean()


@pytest.mark.slow
def test_it_learns_and_with_frozen_critics_it_does_not():
    standing_still = 14.5  # the starts' distances from the goals, for 5 s
    assert cost_after(50, frozen=False) < 1.6 * BEST_KNOWN
    assert cost_after(50, frozen=True) > 0.9 * standing_still


@pytest.mark.slow
@pytest.mark.parametrize(
    "config", ["paper/mpe_predator_prey", "paper/mujoco_ant", "swarm", "plants/reactor_installed"]
)
def test_the_critics_can_lead_on_every_kind_of_system(config):
    summary = tiny_fit(config, "algorithm.critics_lead=true", "trainer.max_steps=2")
    assert (summary["iteration"], summary["skipped_iterations"]) == (2, 0)


@pytest.mark.slow
def test_a_sweep_of_the_oscillator_draws_it_beside_its_optimum():
    tiny = "iterations=2", "episodes=4", "risk=0.5", "task.clock.steps=6", "evaluation.episodes=2"
    swept = epi_lightning.sweep(config="paper/oscillator", overrides=tiny, jobs=1)
    page = epi_lightning.report(swept["output"], "report").read_text(encoding="utf-8")
    assert "beside the constrained optimum from each state" in page
