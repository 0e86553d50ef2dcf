"""Which folder a run writes to."""

import itertools
import re
from datetime import datetime
from pathlib import Path

from epi_lightning._errors import ConfigError
from epi_lightning.config._run import RunConfig
from epi_lightning.training._checkpoint import Checkpoint


def short_name(name: str) -> str:
    """A task's or algorithm's name, without a plugin's path."""
    return name.rpartition(":")[2]


def _claim(folder: Path) -> bool:
    """Exclusive creation of config.yaml settles a race between runs started together."""
    if folder.is_file():
        return False
    folder.mkdir(parents=True, exist_ok=True)
    if any((folder / name).exists() for name in ("checkpoints", "summary.json")):
        return False
    try:
        (folder / "config.yaml").touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def claim_folder(config: RunConfig, resumed: Checkpoint | None) -> Path:
    """A folder that holds no other run. Only a run's own `last.ckpt` continues in place."""
    wanted = Path(config.run_dir).expanduser().resolve() if config.run_dir else None
    if resumed and resumed.path.parent.name == "checkpoints":
        home = resumed.path.parents[1]
        if wanted in (None, home) or config.run_dir == resumed.contents["config"]["run_dir"]:
            if resumed.path.name == "last.ckpt":
                return home
            wanted = home
    if wanted is None:
        parts = short_name(config.task.name), short_name(config.algorithm.name)
        name = re.sub(r"\W", "_", "_".join(parts)) + datetime.now().strftime("-%Y%m%d-%H%M%S")
        wanted = Path("runs", name).resolve()
    twins = (wanted.with_name(f"{wanted.name}-{number}") for number in itertools.count(2))
    try:
        return next(filter(_claim, itertools.chain([wanted], twins)))
    except OSError as error:
        raise ConfigError(f"cannot make the run folder {wanted}: {error.strerror}") from None
