"""EPI with one part swapped for one that lacks a rule, for rules.py and installed.py."""

import torch
from torch import Tensor

from epi_lightning import EPI
from epi_lightning.algorithms.core._rollout import Rollout


class _NoFloor(EPI.constraints_class):
    def cost_of_a_move(self, by_action: Tensor) -> Tensor:
        return by_action.new_zeros(())


class _NeverSaturated(EPI.constraints_class):
    def saturated(self, rollout: Rollout, by_action: Tensor) -> Tensor:
        return torch.zeros_like(rollout.constraint[0])


class _WholeTarget(EPI.constraints_class):
    def tolerance(self, multiplier: Tensor, value: Tensor) -> Tensor:
        return torch.ones_like(multiplier[0])


class _AlwaysSettled(EPI.evaluation_class):
    def settledness(self, rollout: Rollout) -> Tensor:
        return torch.ones_like(rollout.dt[0])


class MultiplierFloor(EPI):
    constraints_class = _NoFloor


class IgnoringSaturated(EPI):
    constraints_class = _NeverSaturated


class CheapRoom(EPI):
    constraints_class = _WholeTarget


class Settledness(EPI):
    evaluation_class = _AlwaysSettled
