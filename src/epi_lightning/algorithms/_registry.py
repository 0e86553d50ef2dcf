"""From an algorithm's settings to its module."""

import torch

from epi_lightning._errors import ConfigError
from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.baselines._cbf import CBF
from epi_lightning.algorithms.baselines._eppo import EPPO
from epi_lightning.algorithms.baselines._macpo import MACPO
from epi_lightning.algorithms.baselines._mappo_lag import MAPPOLag
from epi_lightning.algorithms.baselines._penalty import Penalty
from epi_lightning.algorithms.baselines._sac_lag import SACLag
from epi_lightning.algorithms.core._base import Algorithm
from epi_lightning.algorithms.epi._algorithm import EPI
from epi_lightning.algorithms.epi._guarding import Guarding
from epi_lightning.algorithms.epi._printed import PrintedEPI
from epi_lightning.algorithms.value_gradient._algorithm import ValueGradientAlgorithm
from epi_lightning.config._idle import idle_algorithm_keys, idle_model_keys, idle_warnings
from epi_lightning.config._load import log_warnings
from epi_lightning.config.plugins._classes import import_class, name_of
from epi_lightning.config.schema._algorithms import AlgorithmConfig
from epi_lightning.config.schema._baselines import ALGORITHMS
from epi_lightning.networks._memory import RememberingPolicy

_BUILT_IN: dict[type[AlgorithmConfig], type[Algorithm]] = {
    kind.config_class: kind
    for kind in (EPI, PrintedEPI, MACPO, MAPPOLag, SACLag, EPPO, CBF, Penalty)
}


def built_in_class(name: str) -> type[Algorithm]:
    return _BUILT_IN[ALGORITHMS[name]]


def algorithm_class(name: str, guarded: bool = False) -> type[Algorithm]:
    """Imports a name that is not built in, so never give it one from a checkpoint."""
    if guarded and name != "epi":
        raise ConfigError(f"only epi trains a guard. Leave out task.guard, or {name}.")
    if guarded:
        return Guarding
    kind = built_in_class(name) if name in ALGORITHMS else import_class(name)
    if not issubclass(kind, Algorithm):
        raise ConfigError(f"{name} must subclass epi_lightning.Algorithm")
    return kind


def algorithm_name(kind: type[Algorithm]) -> str:
    built_in = (name for name, schema in ALGORITHMS.items() if _BUILT_IN[schema] is kind)
    return next(built_in, None) or name_of(kind)


def _require_able(algorithm: Algorithm, task: Problem) -> None:
    name = algorithm.config.name
    if task.action_rates and not isinstance(algorithm.policy, RememberingPolicy):
        raise ConfigError(f"{name} cannot keep control_rate_bounds. Use epi or penalty.")
    if task.held_controls or task.final_constraints:
        wanted = "final_constraint" if task.final_constraints else "u_prev, or u in c"
        if isinstance(algorithm, (CBF, PrintedEPI)):
            raise ConfigError(f"{name} cannot train a system that has {wanted}. Use epi.")
        if isinstance(algorithm, ValueGradientAlgorithm) and algorithm.models.constraint:
            raise ConfigError(
                f"c cannot be learned for a system that has {wanted}. Write it as a distance in "
                "torch operations, and leave algorithm.constraint at 'known'."
            )


def build_algorithm(
    config: AlgorithmConfig, task: Problem, known: KnownTerms, seed: int = 0
) -> Algorithm:
    """The same seed gives the same weights on every rank."""
    kind = algorithm_class(config.name, task.guarded)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        algorithm = kind(config, task, known)
    learner = algorithm.learner if isinstance(algorithm, Guarding) else algorithm
    _require_able(learner, task)
    if config.name in ALGORITHMS:
        rules = list(idle_algorithm_keys(config, task.finite_horizon))
        if isinstance(learner, ValueGradientAlgorithm):
            rules += idle_model_keys(learner.config, learner.models.learned())
        log_warnings(idle_warnings(config.set_by_user, "algorithm.", rules))
    return algorithm
