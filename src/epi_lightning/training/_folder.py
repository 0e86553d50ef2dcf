"""Which folder a run writes to."""

import itertools
import logging
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

from epi_lightning._errors import ConfigError, EpiError
from epi_lightning._files import LOCK, sole_writer
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.config.schema._tasks import TaskConfig
from epi_lightning.training.checkpoints._checkpoint import INSTEAD_OF, Checkpoint

log = logging.getLogger("epi_lightning")

_EARLIER = "earlier"
_OF_A_POLICY = (
    "config.yaml",
    "summary.json",
    "trajectories.npz",
    "checkpoints",
    "verification",
    "optimum",
)


def short_name(name: str) -> str:
    """A task's or algorithm's name, without a plugin's path."""
    return name.rpartition(":")[2]


def task_label(task: TaskConfig) -> str:
    named = getattr(task, "env", "") or getattr(task, "system", "")
    return short_name(named or task.name).rpartition("/")[2]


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


def _choose(config: RunConfig, resumed: Checkpoint | None) -> Path:
    """A folder that holds no other run. Only a run's own `last.ckpt` continues in place."""
    wanted = Path(config.run_dir).expanduser().resolve() if config.run_dir else None
    # A checkpoint of a user's own Trainer belongs to no run's folder.
    trained_in = resumed and resumed.contents["config"]["run_dir"]
    if resumed and trained_in and resumed.path.parent.name == "checkpoints":
        home = resumed.path.parents[1]
        if wanted in (None, home) or config.run_dir == trained_in:
            if resumed.path.name == "last.ckpt":
                return home
            wanted = home
    named = wanted is not None
    if wanted is None:
        parts = task_label(config.task), short_name(config.algorithm.name)
        name = re.sub(r"\W", "_", "_".join(parts)) + datetime.now().strftime("-%Y%m%d-%H%M%S")
        wanted = Path("runs", name).resolve()
    twins = (wanted.with_name(f"{wanted.name}-{number}") for number in itertools.count(2))
    try:
        folder = next(filter(_claim, itertools.chain([wanted], twins)))
        if named and folder != wanted:
            (folder / INSTEAD_OF).write_bytes(os.fsencode(wanted.name))
        return folder
    except OSError as error:
        raise ConfigError(f"cannot make the run folder {wanted}: {error.strerror}") from None


def _keep_policy(folder: Path, config: RunConfig, resumed: Checkpoint) -> None:
    """Before a resume replaces a policy that was finished, verified, or for another task."""
    done = resumed.contents["run"]["iteration"]
    other_task = resumed.task_changed(config) or resumed.edits(config, "task.")
    valued = resumed.is_finished or (folder / "verification").exists()
    if not (other_task or (valued and resumed.goes_on(config))):
        return
    kept = folder / _EARLIER / f"iteration-{done}"
    partial = kept.with_name(f".partial-{kept.name}")
    try:
        if not kept.exists():
            shutil.copytree(
                folder,
                partial,
                ignore=lambda at, names: (
                    set(names) - set(_OF_A_POLICY) if at == str(folder) else ()
                ),
                dirs_exist_ok=True,
            )
            partial.rename(kept)
        if other_task and resumed.goes_on(config):  # its standing was won on the old task
            (folder / "checkpoints" / "best.ckpt").unlink(missing_ok=True)
    except OSError as error:
        raise EpiError(f"cannot keep the present policy in {kept}: {error}") from None
    log.info("The policy of iteration %d is kept in %s", done, kept)


@contextmanager
def claimed_folder(config: RunConfig, resumed: Checkpoint | None) -> Iterator[Path]:
    """The run's folder, which no other process may write meanwhile.

    If the run is refused before it has written its config, a new folder is given up again.
    """
    folder = _choose(config, resumed)
    try:
        with sole_writer(folder):
            if resumed and folder == resumed.path.parent.parent:
                done = Checkpoint.open(resumed.path).contents["run"]["iteration"]
                if done != resumed.contents["run"]["iteration"]:
                    raise EpiError(f"another process has just written {resumed.path}. Try again.")
                _keep_policy(folder, config, resumed)
            yield folder
    except ConfigError:
        claim = folder / "config.yaml"
        if claim.exists() and not claim.stat().st_size:
            for path in (claim, folder / LOCK, folder / INSTEAD_OF):
                path.unlink(missing_ok=True)
            with suppress(OSError):
                folder.rmdir()
        raise
