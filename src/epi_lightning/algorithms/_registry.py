"""From an algorithm's settings to its module."""

import torch

from epi_lightning._spec import KnownTerms, TaskSpec
from epi_lightning.algorithms._base import Algorithm
from epi_lightning.algorithms._cbf import CBF
from epi_lightning.algorithms._epi import EPI
from epi_lightning.algorithms._epi_printed import PrintedEPI
from epi_lightning.algorithms._eppo import EPPO
from epi_lightning.algorithms._macpo import MACPO
from epi_lightning.algorithms._mappo_lag import MAPPOLag
from epi_lightning.algorithms._penalty import Penalty
from epi_lightning.algorithms._sac_lag import SACLag
from epi_lightning.config._algorithms import AlgorithmConfig
from epi_lightning.config._baselines import ALGORITHMS
from epi_lightning.config._plugins import import_class

_BUILT_IN: dict[type[AlgorithmConfig], type[Algorithm]] = {
    kind.config_class: kind
    for kind in (EPI, PrintedEPI, MACPO, MAPPOLag, SACLag, EPPO, CBF, Penalty)
}


def build_algorithm(
    config: AlgorithmConfig, task: TaskSpec, known: KnownTerms, seed: int = 0
) -> Algorithm:
    """The same seed gives the same weights on every rank."""
    built_in = config.name in ALGORITHMS
    kind = _BUILT_IN[type(config)] if built_in else import_class(config.name)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return kind(config, task, known)
