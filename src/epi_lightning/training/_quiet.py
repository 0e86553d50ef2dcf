"""Keeps the libraries' notices that do not apply here off the terminal."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_IRRELEVANT = (
    r".*LeafSpec.* is deprecated",
    r".*GPU available but not used",
    r".*The `srun` command is available",
    r".*smaller than the logging interval",
    r".*Checkpoint directory .* exists and is not empty",
)


@contextmanager
def quiet_libraries(rank: int) -> Iterator[None]:
    levels = dict.fromkeys(("lightning.pytorch", "lightning.fabric", "torchrl"), logging.WARNING)
    if rank:
        levels["epi_lightning"] = logging.ERROR
    else:  # these speak only when the user has asked them to
        speakers = "profilers", "callbacks.model_summary", "callbacks.early_stopping"
        levels |= {f"lightning.pytorch.{name}": logging.INFO for name in speakers}
    before = {name: logging.getLogger(name).level for name in levels}
    with warnings.catch_warnings():
        for message in _IRRELEVANT:
            warnings.filterwarnings("ignore", message)
        try:
            for name, level in levels.items():
                logging.getLogger(name).setLevel(level)
            yield
        finally:
            for name, level in before.items():
                logging.getLogger(name).setLevel(level)
