"""From an algorithm's settings to its module."""

import torch

from epi_lightning._errors import ConfigError
from epi_lightning._spec import KnownTerms, TaskSpec
from epi_lightning.algorithms.baselines._cbf import CBF
from epi_lightning.algorithms.baselines._eppo import EPPO
from epi_lightning.algorithms.baselines._macpo import MACPO
from epi_lightning.algorithms.baselines._mappo_lag import MAPPOLag
from epi_lightning.algorithms.baselines._penalty import Penalty
from epi_lightning.algorithms.baselines._sac_lag import SACLag
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.algorithms.epi._algorithm import EPI
from epi_lightning.algorithms.epi._printed import PrintedEPI
from epi_lightning.config.plugins._classes import import_class, name_of
from epi_lightning.config.schema._algorithms import AlgorithmConfig
from epi_lightning.config.schema._baselines import ALGORITHMS

_BUILT_IN: dict[type[AlgorithmConfig], type[Algorithm]] = {
    kind.config_class: kind
    for kind in (EPI, PrintedEPI, MACPO, MAPPOLag, SACLag, EPPO, CBF, Penalty)
}


def algorithm_class(name: str) -> type[Algorithm]:
    kind = _BUILT_IN[ALGORITHMS[name]] if name in ALGORITHMS else import_class(name)
    if not issubclass(kind, Algorithm):
        raise ConfigError(f"{name} must subclass epi_lightning.Algorithm")
    return kind


def algorithm_name(kind: type[Algorithm]) -> str:
    built_in = (name for name, schema in ALGORITHMS.items() if _BUILT_IN[schema] is kind)
    return next(built_in, None) or name_of(kind)


def build_algorithm(
    config: AlgorithmConfig, task: TaskSpec, known: KnownTerms, seed: int = 0
) -> Algorithm:
    """The same seed gives the same weights on every rank."""
    kind = algorithm_class(config.name)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return kind(config, task, known)
