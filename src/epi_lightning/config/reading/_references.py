"""OmegaConf's ${...} references, under a limit on how far they may expand."""

import re
from collections.abc import Iterator
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from epi_lightning._errors import ConfigError

MAX_REFERENCES = 20  # they can nest, so their expansion is exponential in this


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, (dict, list)):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _strings(item)


def resolve_references(values: Any) -> Any:
    count = sum(len(re.findall(r"\$\{", text)) for text in _strings(values))
    if count > MAX_REFERENCES:
        raise ConfigError(
            f"the config has {count} ${{...}} references; the limit is {MAX_REFERENCES}"
        )
    if not count:
        return values
    try:
        resolved = OmegaConf.to_container(OmegaConf.create(values), resolve=True)
    except OmegaConfBaseException as error:
        raise ConfigError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    for text in _strings(resolved):
        if "${" in text:
            raise ConfigError(f"'{text}' could not be read back: '${{' always begins a reference")
    return resolved
