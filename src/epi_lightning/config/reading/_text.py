"""The one place that turns a user's file into text."""

from pathlib import Path

from charset_normalizer import from_bytes

from epi_lightning._errors import ConfigError

MAX_FILE_BYTES = 1_000_000

# A config has too few letters to tell other code pages apart, or to overrule valid UTF-8.
_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_MOST_CHAOS = 2.0  # symbols among numbers score far above prose, and UTF-16 read as bytes nearly 4


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    """UTF-8, UTF-16, UTF-32 or cp1252, with any line ending."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise ConfigError(f"{path} is larger than the limit of {limit:,} bytes")
    matches = from_bytes(
        data, cp_isolation=_ENCODINGS, threshold=_MOST_CHAOS, preemptive_behaviour=False
    )
    if not matches:
        raise ConfigError(f"{path} is not text in UTF-8, UTF-16 or cp1252")
    text = str(min(matches, key=lambda it: (it.encoding != "utf_8", it.encoding != "cp1252")))
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
