"""A team of like agents, as its learner sees it: each agent of each episode is a row."""

from collections.abc import Iterator

import torch
from tensordict import TensorDict, TensorDictBase
from torch import Tensor

from epi_lightning._problem import EMPTY_SLOT
from epi_lightning.systems.core._system import System
from epi_lightning.systems.team._task import Team
from epi_lightning.training.collection._rollouts import Rollouts

_SHARED = ("dt", "step", "final_cost", "fresh")
_FLAGS = ("succeeded", "unstable", "done", "terminated", "truncated")


def _rows(values: Tensor) -> Tensor:
    """[episodes, steps, agents, ...] to [episodes * agents, steps, ...]."""
    return values.transpose(1, 2).flatten(0, 1)


def _entries(batch: TensorDictBase, agents: int) -> dict[str, Tensor]:
    """What the whole team shares is repeated. All else has an axis of agents, which is split."""
    entries = {}
    for name, values in batch.items():
        if name in (*_SHARED, *_FLAGS):
            entries[name] = values.repeat_interleave(agents, 0)
        elif name not in ("next", "state", "cost_rate", "penalty", "reward"):
            entries[name] = _rows(values[:, :, :, None])
    return entries


@torch.no_grad()
def by_agent(team: Team, batch: TensorDictBase) -> TensorDictBase:
    """A collector's [episodes, steps] as [episodes * agents, steps].

    A row's `state` is its neighbourhood, and its next `state` holds the same bodies in the same
    slots. `neighbours` has the row of each; an obstacle has a negative number of its own.
    """
    agents, size, episodes = team.agents, team.team.body_size, len(batch)
    before, after = _entries(batch, agents), _entries(batch["next"], agents)
    ends = [it["state"].flatten(0, 1).unflatten(-1, (-1, size)) for it in (batch, batch["next"])]
    neighbours = team.neighbours(ends[0].numpy())
    for entries, bodies in zip((before, after), ends, strict=True):
        entries["state"] = _rows(team.neighbourhoods(bodies, neighbours).unflatten(0, batch.shape))
    index = neighbours.unflatten(0, batch.shape)
    row = index + agents * torch.arange(episodes)[:, None, None, None]
    row = row.where(index < agents, EMPTY_SLOT - index).where(index != EMPTY_SLOT, EMPTY_SLOT)
    before["neighbours"] = _rows(row)
    middle = (before["state"][..., :size] + after["state"][..., :size]) / 2
    after["cost_rate"] = team.cost(middle, before["action"][:, :, 0].clamp(-1, 1))[..., None]
    after["reward"] = -after["cost_rate"] * before["dt"]
    after["penalty"] = team.config.penalty * (after["constraint"] > 0).float()
    shape = [episodes * agents, batch.shape[1]]
    return TensorDict({**before, "next": after}, shape).refine_names(..., "time")


class TeamRollouts(Rollouts):
    def _explore(self, step: dict[str, Tensor]) -> dict[str, Tensor]:
        episodes, agents, _ = step["observation"].shape
        rows = {name: step[name].repeat_interleave(agents, 0) for name in ("dt", "step")}
        chosen = super()._explore(
            rows | {"observation": step["observation"].flatten(0, 1)[:, None]}
        )
        return {name: it[:, 0].unflatten(0, (episodes, agents)) for name, it in chosen.items()}

    def __iter__(self) -> Iterator[TensorDictBase]:
        team = self._env.episodes.system
        assert isinstance(team, Team)
        for batch in super().__iter__():
            yield by_agent(team, batch)


def rollouts_class(system: System) -> type[Rollouts]:
    return TeamRollouts if isinstance(system, Team) else Rollouts
