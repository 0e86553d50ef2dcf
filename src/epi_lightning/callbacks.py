"""Callbacks that show the epigraph at work. Each stands alone, with any Trainer and logger."""

from epi_lightning.training._epigraph_callbacks import ActiveBranch, ZTrajectory

__all__ = ["ActiveBranch", "ZTrajectory"]
