"""The verb `evaluate`."""

from contextlib import closing
from pathlib import Path
from typing import Any

from epi_lightning._errors import ConfigError
from epi_lightning.config._load import Overrides
from epi_lightning.config.plugins._classes import controller_name
from epi_lightning.config.schema._teams import usual_episodes
from epi_lightning.experiments.runs import _against
from epi_lightning.tasks._settings import Config
from epi_lightning.training._evaluate import finite_metrics, measured, open_run, run_episodes
from epi_lightning.training.checkpoints._in_service import open_subject
from epi_lightning.verification.trials._trials import task_changes

_SOLVED_EPISODES = 8


def evaluate(
    checkpoint: str | Path | Any,
    overrides: Overrides = (),
    *,
    config: Config | None = None,
    against: Any = None,
    episodes: int | None = None,
    seed: int = 0,
    optimum: bool = False,
) -> dict[str, Any]:
    """The metrics of a checkpoint's deterministic policy. `overrides` may change `task.*`.

    By default there are 100 episodes; of a large team, as many as hold 2,048 agents.
    With `optimum` there are 8, and the key "optimum" compares each with the best open-loop control
    that IPOPT finds for it. That is also stored in `optimum/` in the run's folder.
    A controller and the `config` of its task may take the place of a run. With `against`, a
    controller, the key "against" compares the two on the same episodes, as `report` then does.
    """
    if against is not None and (optimum or not (against := controller_name(against))):
        raise ConfigError("`against` needs a controller, file.py:Class, and goes without `optimum`")
    opened, overrides = open_subject(checkpoint, overrides, config)
    algorithm, system = open_run(opened, overrides)
    with closing(system):
        if not optimum:
            count = usual_episodes(system.config) if episodes is None else episodes
            metrics, record = measured(system, algorithm.policy, count, seed)
            if against is None:
                return metrics
            result, theirs = _against.compare(system, algorithm.policy, record, against, seed)
            changes = task_changes(opened, opened.config(overrides))
            file = _against.save(result, opened, changes, system, (record, theirs))
            return metrics | {"against": result | {"file": file}}
        # CasADi is slow to import.
        from epi_lightning.optimum._comparison import compare, save
        from epi_lightning.optimum._plant import IdealPlant

        plant, count = IdealPlant(system), _SOLVED_EPISODES if episodes is None else episodes
        record = run_episodes(system, algorithm.policy, count, seed)
        metrics, result = finite_metrics(system, record), compare(plant, record, seed)
        file = save(result, opened, task_changes(opened, opened.config(overrides)))
        return metrics | {"optimum": result | {"file": file}}
