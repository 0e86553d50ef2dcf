"""EPI with one part swapped for one that lacks a rule, for rules.py."""

import torch
from torch import Tensor

from epi_lightning import EPI
from epi_lightning.algorithms.core._rollout import Rollout


class _NoFloor(EPI.constraints_class):
    def cost_of_a_move(self, by_action: Tensor) -> Tensor:
        return by_action.new_zeros(())


class _AlwaysSettled(EPI.evaluation_class):
    def settledness(self, rollout: Rollout) -> Tensor:
        return torch.ones_like(rollout.dt[0])


class MultiplierFloor(EPI):
    constraints_class = _NoFloor


class Settledness(EPI):
    evaluation_class = _AlwaysSettled
