"""The errors that the command line shows without a traceback."""

import difflib
from collections.abc import Iterable


class EpiError(Exception):
    """Bad input or a failed run. The message names the cause."""


class ConfigError(EpiError):
    """A config, an override or a user's system is wrong."""


class CheckpointError(EpiError):
    """A checkpoint cannot be read, written or used here."""


class MissingExtraError(EpiError):
    def __init__(self, purpose: str, extra: str) -> None:
        super().__init__(
            f"{purpose} needs the '{extra}' extra: in the project's folder, "
            f"run pip install -e '.[{extra}]'"
        )


def suggest(word: str, valid: Iterable[str]) -> str:
    """A sentence that names the nearest valid word, or else all of them."""
    words = sorted(valid)
    nearest = difflib.get_close_matches(word.lower(), words, n=1, cutoff=0.55)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(words)}."
