"""A TorchRL collector that keeps TensorDict out of the loop over decisions."""

from collections.abc import Callable
from dataclasses import fields
from typing import TYPE_CHECKING, NamedTuple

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
from epi_lightning.training.collection._compiled import Noise, compiled_decisions

if TYPE_CHECKING:
    from epi_lightning.systems.kernel._kernel import Kernel

Explore = Callable[[dict[str, Tensor]], dict[str, Tensor]]

_EXAMINED_EVERY, _EXAMINED_ROWS = 8, 512  # batches, and rows on which the graph is tested


class Starts(NamedTuple):
    """How the rows of a batch begin."""

    scenarios: Scenarios
    memory: Tensor  # the actors'
    mid_episode: np.ndarray  # where a row goes on from an earlier batch
    replayed: int = 0  # first rows, which a compiled loop runs without exploring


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
    """Yields [episodes, steps], exactly as TorchRL's own loop would.

    That loop builds every entry at every decision, which costs more than the physics. This one
    gives `explore` what it needs to act, and builds the rest once a batch. Where it is given a
    `compiled` loop and the noise of exploration, it runs that and never calls `explore`.

    Row i of a batch begins as `starts` says; after an early end it goes on from a fresh start.
    """

    env: ContinuousTimeEnv

    def __init__(self, env: ContinuousTimeEnv, explore: Explore) -> None:
        super().__init__(
            env,
            frames_per_batch=env.episodes.count * env.task.steps,
            track_traj_ids=False,
            use_buffers=False,
            return_same_td=True,
            auto_register_policy_transforms=False,
        )
        self._explore = explore
        # Of the next batch. By default its episodes are fresh, and are run in Python.
        self.starts: Starts | None = None
        self.compiled: tuple[Kernel, Noise] | None = None
        self.number = 0

    @torch.no_grad()
    def rollout(self) -> TensorDictBase:
        """`physics` and `memory` are then each row's last."""
        episodes, starts = self.env.episodes, self.starts
        if starts is None:
            fresh = draw_scenarios(episodes.system, count := episodes.count, episodes.rng)
            starts = Starts(
                fresh.cut(self.env.task.steps), torch.zeros(count, 0), np.zeros(count, bool)
            )
        batch = self._in_one_call(starts, *self.compiled) if self.compiled else None
        return self._step_by_step(starts) if batch is None else batch

    def _in_one_call(self, starts: Starts, kernel: "Kernel", noise: Noise) -> TensorDictBase | None:
        episodes, agents = self.env.episodes, self.env.task.agents
        scenarios, memory, mid_episode, calm = starts
        decided = compiled_decisions(
            kernel, scenarios, memory.flatten(1).numpy(), mid_episode, calm, noise, episodes.rng
        )
        if not decided:
            return None
        flat = {name: it.reshape(-1, it.shape[-1]) for name, it in decided[0].items()}
        if self.number % _EXAMINED_EVERY == 0:
            rows = slice(None, None, 1 + len(flat["physics"]) // _EXAMINED_ROWS)
            action = flat["action"][rows].reshape(-1, agents, self.env.task.action_dim)
            if kernel.plant.disagreement(flat["reached"][rows], action):
                return None
        episodes.steps, self.physics = (
            scenarios.intervals.shape[1],
            decided[0]["reached"][-1].copy(),
        )
        self.memory = torch.from_numpy(decided[1]).float().reshape(memory.shape)
        if "window" not in flat:  # learners take the sample before it was clipped
            used = episodes.system.padded_controls(1.0).ravel()
            flat["action"] = flat["mean"] + used * flat["exploration"]
        before = {name: column(flat[name]) for name in ("dt", "step")}
        for name in flat.keys() & {
            "observation",
            "seen",
            "action",
            "mean",
            "window",
            "applied",
            "gain",
        }:
            before[name] = column(flat[name]).unflatten(1, (agents, -1, *(2,) * (name == "window")))
        before["state"] = column(episodes.system.counted(episodes.system.state(flat["physics"])))
        before |= self._signals(flat["physics"], flat["held_for"][:, 0])
        if "shares" in flat:
            lags = np.flatnonzero(flat["shares"].any(0)).max(initial=0) + 1
            before["shares"] = column(flat["shares"][:, :lags])
        flags = {
            name: flat[name][:, 0] > 0
            for name in ("terminated", "succeeded", "captured", "unstable")
        }
        outcome = Outcome(
            flat["reached"],
            flat["cost_rate"][:, 0],
            flat["constraint"],
            flat["constraint_at_end"],
            final_cost=flat["final_cost"][:, 0],
            **flags,
        )
        clocks = flat["held_for"][:, 0], flat["next_dt"][:, 0], flat["step"][:, 0] + 1
        return self._assemble(flat["physics"][clocks[2] == 1], before, outcome, clocks)

    def _step_by_step(self, starts: Starts) -> TensorDictBase:
        episodes, memory = self.env.episodes, starts.memory
        episodes.begin(starts.scenarios)
        if episodes.actuators:
            episodes.actuators.waits_at_first[starts.mid_episode] = False
        firsts, decisions, outcomes, clocks = [episodes.physics], [], [], []
        cost_rate, deliveries = np.zeros(episodes.count), []
        for index in range(episodes.steps):
            dt = episodes.dt
            seen = {"dt": column(episodes.given_dt), "step": column(episodes.step_index)}
            seen["cost_rate"] = column(cost_rate)
            seen["state"], seen["observation"] = episodes.sense()
            chosen = self._explore(seen | {"memory": memory} if memory.numel() else seen)
            if memory.numel():
                memory = chosen.pop("memory")
            decisions.append(seen | chosen | self._signals(episodes.physics, dt))
            outcome = episodes.step(decisions[-1]["action"].detach().numpy())
            outcomes.append(outcome)
            deliveries.append(episodes.delivery)
            clocks.append((dt, episodes.given_dt, episodes.step_index))
            cost_rate = outcome.cost_rate
            # Nobody is out of time before the batch ends.
            ended = np.logical_or(outcome.terminated, outcome.truncated | outcome.unstable)
            if ended.any() and index + 1 < episodes.steps:
                episodes.reset(ended)
                firsts.append(episodes.physics[ended])
                cost_rate = np.where(ended, 0.0, cost_rate)
                memory[torch.from_numpy(ended)] = 0.0
        self.physics, self.memory = episodes.physics, memory
        before = {key: torch.cat([each[key] for each in decisions]) for key in decisions[0]}
        before |= _delivered(list(filter(None, deliveries)))
        parts = ([getattr(each, field.name) for each in outcomes] for field in fields(Outcome))
        joined = tuple(map(np.concatenate, zip(*clocks, strict=True)))
        return self._assemble(
            np.concatenate(firsts), before, Outcome(*map(np.concatenate, parts)), joined
        )

    def _signals(self, physics: np.ndarray, dt: np.ndarray) -> dict[str, Tensor]:
        """Their means over the coming intervals."""
        if not (signals := (system := self.env.episodes.system).signals):
            return {}
        return {"signals": column(signals.wait(physics.copy(), dt, system.tick))}

    def _assemble(
        self,
        firsts: np.ndarray,
        before: dict[str, Tensor],
        outcome: Outcome,
        clocks: tuple[np.ndarray, ...],
    ) -> TensorDictBase:
        """All hold every row's first step, then every row's second. `firsts` is the physics where
        an episode begins, and `clocks` each interval's length, the next `dt` and the next step."""
        count, after = self.env.episodes.count, self.env.after_interval(outcome, *clocks)
        if not self.env.task.announced:
            before["held_for"] = column(clocks[0])  # which a learner may know, and the actors not
        # A decision's other entries are those after the last interval, unless an episode begins.
        first = before["step"][:, 0] == 0
        for key, value in self.env.at_start(firsts, before["dt"][first].numpy()).items():
            if key not in before:
                before[key] = after[key].roll(count, 0)
                before[key][first] = value
        batch = TensorDict({**before, "next": after}, [len(first)])
        return batch.view(-1, count).transpose(0, 1).refine_names(..., "time")
