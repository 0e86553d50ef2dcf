"""Callbacks that show the epigraph at work. Each stands alone, with any Trainer and logger."""

from epi_lightning.training.callbacks._epigraph import ActiveBranch, ZTrajectory

__all__ = ["ActiveBranch", "ZTrajectory"]
