"""Safe continuous-time multi-agent reinforcement learning.

The names in `__all__` are the public Python API. Every other submodule is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.4.0"

# Imported on first use, so that `--help` and config errors do not wait for torch.
_HOMES = {
    "Algorithm": "algorithms.core._base",
    "AlgorithmConfig": "config.schema._algorithms",
    "CBF": "algorithms.baselines._cbf",
    "EPI": "algorithms.epi._algorithm",
    "EPPO": "algorithms.baselines._eppo",
    "MACPO": "algorithms.baselines._macpo",
    "MAPPOLag": "algorithms.baselines._mappo_lag",
    "Penalty": "algorithms.baselines._penalty",
    "PrintedEPI": "algorithms.epi._printed",
    "SACLag": "algorithms.baselines._sac_lag",
    "EpiError": "_errors",
    "DiscreteSystem": "systems.stepped._public",
    "FMUSystem": "systems.fmu._public",
    "MJCFSystem": "systems.mujoco._public",
    "ODESystem": "systems.ode._public",
    "Series": "systems.signals._public",
    "Steps": "systems.signals._public",
    "TeamSystem": "systems.team._public",
    "build": "training._build",
    "callbacks": "callbacks",
    "check": "checking._check",
    "evaluate": "experiments.runs._evaluate",
    "export": "exporting._export",
    "fit": "training._fit",
    "load_policy": "training._evaluate",
    "make_env": "tasks._environments",
    "oscillator_optimum": "experiments.runs._ground_truth",
    "parallel_env": "tasks._environments",
    "render": "rendering._render",
    "report": "experiments.reports._report",
    "rollout": "rendering._episode",
    "sweep": "experiments.sweeps._sweep",
    "verify": "verification._verify",
}
__all__ = sorted(_HOMES)

if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'epi_lightning' has no attribute '{name}'")
        home = _import_module(f"{__name__}.{_HOMES[name]}")
        return home if name == _HOMES[name] else getattr(home, name)

    def __dir__() -> list[str]:
        return __all__
