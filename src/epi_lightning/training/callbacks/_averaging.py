"""What Lightning's `WeightAveraging` needs in order to work on an algorithm."""

from lightning import Trainer
from lightning.pytorch.callbacks import WeightAveraging
from torch import nn


def _averagers(trainer: Trainer) -> list[WeightAveraging]:
    return [it for it in trainer.callbacks if isinstance(it, WeightAveraging)]  # type: ignore[attr-defined]


def average_parameters_alone(trainer: Trainer) -> None:
    """Buffers hold flags, counts and extremes, which have no mean. They keep their latest value."""
    for averager in _averagers(trainer):
        averager._use_buffers = False


def saved_policy(trainer: Trainer) -> nn.Module:
    """The policy that a checkpoint would hold now."""
    averages = [it._average_model.module for it in _averagers(trainer) if it._average_model]
    return (averages or [trainer.lightning_module])[-1].policy  # type: ignore[return-value]
