import numpy as np
import pytest
import torch
from support import system_of
from torchrl.collectors import Collector

from epi_lightning.systems.interfaces._torchrl import ContinuousTimeEnv
from epi_lightning.training.collection._collector import EpisodeCollector

EPISODES = 5
FALLS_OFTEN = ["mujoco_ant", "task.max_height=0.75", "task.clock.steps=30"]


def explore(step):
    """Depends on all that it is given, so that a wrong entry changes the path."""
    seen = step["observation"].sum(-1) + step["state"][:, :1]
    mean = torch.sin(9 * (seen + step["dt"] + step["step"] + step["cost_rate"]))
    return {"action": 1.2 * mean[..., None], "mean": mean}


def first_batch(collector, env):
    env.episodes.rng = np.random.default_rng(0)
    return next(iter(collector))


@pytest.mark.parametrize(
    "task",
    [
        FALLS_OFTEN,
        ["mujoco_half_cheetah", "task.clock={kind: uniform, steps: 9}"],
        ["mpe_predator_prey"],
        ["oscillator", "task.noise.variance=0.01"],
    ],
    ids=lambda task: task[0],
)
def test_a_batch_is_what_torchrls_own_loop_collects(task):
    env = ContinuousTimeEnv(system_of(*task), EPISODES)

    def act(step):
        chosen = explore(step)
        return chosen | {"action": chosen["action"].expand(env.action_spec.shape).clone()}

    ours = first_batch(EpisodeCollector(env, act), env)
    obvious = Collector(
        env,
        lambda step: step.update(act(step)),
        frames_per_batch=EPISODES * env.episodes.steps,
        reset_at_each_iter=True,
        track_traj_ids=False,
        trust_policy=True,
        use_buffers=False,
        auto_register_policy_transforms=False,
    )
    theirs = first_batch(obvious, env)
    assert (ours.shape, ours.names) == (theirs.shape, theirs.names)
    torch.testing.assert_close(ours.to_dict(), theirs.to_dict(), rtol=0, atol=0)
    assert ours["next", "terminated"][:, :-1].any() == (task is FALLS_OFTEN)
