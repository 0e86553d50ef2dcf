"""Safe continuous-time multi-agent reinforcement learning.

The names in `__all__` are the public Python API. Every other submodule is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

# Imported on first use, so that `--help` and config errors do not wait for torch.
_HOMES = {
    "Algorithm": "algorithms._base",
    "AlgorithmConfig": "config._algorithms",
    "CBF": "algorithms._cbf",
    "EPI": "algorithms._epi",
    "EPPO": "algorithms._eppo",
    "MACPO": "algorithms._macpo",
    "MAPPOLag": "algorithms._mappo_lag",
    "Penalty": "algorithms._penalty",
    "PrintedEPI": "algorithms._epi_printed",
    "SACLag": "algorithms._sac_lag",
    "EpiError": "_errors",
    "MJCFSystem": "envs._mjcf_user",
    "ODESystem": "envs._user",
    "TeamSystem": "envs._team_user",
    "build": "training._build",
    "callbacks": "callbacks",
    "check": "analysis._check",
    "evaluate": "training._evaluate",
    "export": "analysis._export",
    "fit": "training._fit",
    "load_policy": "training._evaluate",
    "make_env": "analysis._environments",
    "oscillator_optimum": "analysis._ground_truth",
    "parallel_env": "analysis._environments",
    "render": "analysis._render",
    "report": "analysis._report",
    "rollout": "analysis._episode",
    "sweep": "analysis._sweep",
    "verify": "analysis._verify",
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
