"""A TorchRL collector that keeps TensorDict out of the loop over decisions."""

from collections.abc import Callable
from dataclasses import fields

import numpy as np
import torch
from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torchrl.collectors import Collector

from epi_lightning._problem import Scenarios
from epi_lightning.systems.core._actuators import Delivery
from epi_lightning.systems.core._episodes import draw_scenarios
from epi_lightning.systems.core._system import Outcome
from epi_lightning.systems.interfaces._torchrl import ContinuousTimeEnv, column

Explore = Callable[[dict[str, Tensor]], dict[str, Tensor]]
Choose = Callable[[Scenarios], Scenarios]


def _delivered(deliveries: list[Delivery]) -> dict[str, Tensor]:
    if not deliveries:
        return {}
    applied, gain, shares = zip(*deliveries, strict=True)
    lags = np.zeros((len(shares), len(shares[0]), max(it.shape[1] for it in shares)))
    for padded, own in zip(lags, shares, strict=True):
        padded[:, : own.shape[1]] = own
    entries = {"applied": applied, "gain": gain, "shares": lags}
    return {key: torch.from_numpy(np.concatenate(it)).float() for key, it in entries.items()}


class EpisodeCollector(Collector):
    """Yields [episodes, steps] from fresh starts, exactly as TorchRL's own loop would.

    That loop builds every entry at every decision, which costs more than the physics. This one
    gives `explore` what it needs to act, and builds the rest once a batch.

    `choose` is given each batch's freshly drawn scenarios, and returns as many to run instead.
    Row i of the batch begins with scenario i; after an early end it goes on from a fresh start.
    """

    env: ContinuousTimeEnv

    def __init__(
        self, env: ContinuousTimeEnv, explore: Explore, choose: Choose | None = None
    ) -> None:
        super().__init__(
            env,
            frames_per_batch=env.episodes.count * env.task.steps,
            track_traj_ids=False,
            use_buffers=False,
            return_same_td=True,
            auto_register_policy_transforms=False,
        )
        self._explore, self._choose = explore, choose
        # Called once the episodes have begun. It may adjust them, and gives the actors' memory.
        self.prepare: Callable[[], Tensor] = lambda: torch.zeros(env.episodes.count, 0)

    @torch.no_grad()
    def rollout(self) -> TensorDictBase:
        episodes = self.env.episodes
        fresh = draw_scenarios(episodes.system, episodes.count, episodes.rng)
        fresh = Scenarios(fresh.physics, fresh.intervals[:, : self.env.task.steps])
        episodes.begin(self._choose(fresh) if self._choose else fresh)
        starts, decisions, outcomes, clocks = [episodes.physics], [], [], []
        cost_rate, visited, deliveries = np.zeros(episodes.count), [], []
        memory = self.prepare()
        for index in range(episodes.steps):
            visited.append(episodes.physics)
            dt = episodes.dt
            seen = {"dt": column(episodes.given_dt), "step": column(episodes.step_index)}
            seen["cost_rate"] = column(cost_rate)
            seen["state"], seen["observation"] = episodes.sense()
            chosen = self._explore(seen | {"memory": memory} if memory.numel() else seen)
            if memory.numel():
                memory = chosen.pop("memory")
            decisions.append(seen | chosen)
            outcome = episodes.step(decisions[-1]["action"].detach().numpy())
            outcomes.append(outcome)
            deliveries.append(episodes.delivery)
            clocks.append((dt, episodes.given_dt, episodes.step_index))
            cost_rate = outcome.cost_rate
            # Nobody is out of time before the batch ends.
            ended = np.logical_or(outcome.terminated, outcome.truncated | outcome.unstable)
            if ended.any() and index + 1 < episodes.steps:
                episodes.reset(ended)
                starts.append(episodes.physics[ended])
                cost_rate = np.where(ended, 0.0, cost_rate)
                memory[torch.from_numpy(ended)] = 0.0
        hidden = _delivered(list(filter(None, deliveries)))
        if not self.env.task.announced:
            hidden["held_for"] = column(np.concatenate([clock[0] for clock in clocks]))
        self.visited, self.memory = visited, memory  # each decision's physics; the last memory
        return self._assemble(np.concatenate(starts), decisions, outcomes, clocks, hidden)

    def _assemble(
        self,
        starts: np.ndarray,
        decisions: list[dict[str, Tensor]],
        outcomes: list[Outcome],
        clocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]],
        hidden: dict[str, Tensor],
    ) -> TensorDictBase:
        """`clocks` holds each interval's length, the next `dt`, and the next step's index.

        `hidden` is what a learner may know and the actors may not.
        """
        shape = len(outcomes), self.env.episodes.count
        parts = ([getattr(each, field.name) for each in outcomes] for field in fields(Outcome))
        joined = Outcome(*map(np.concatenate, parts))
        after = self.env.after_interval(joined, *map(np.concatenate, zip(*clocks, strict=True)))
        before = {key: torch.cat([each[key] for each in decisions]) for key in decisions[0]}
        # A decision's other entries are those after the last interval, unless an episode begins.
        first = before["step"][:, 0] == 0
        for key, value in self.env.at_start(starts, before["dt"][first].numpy()).items():
            if key not in before:
                before[key] = after[key].roll(shape[1], 0)
                before[key][first] = value
        batch = TensorDict({**before, **hidden, "next": after}, [len(first)])
        return batch.view(shape).transpose(0, 1).refine_names(..., "time")
