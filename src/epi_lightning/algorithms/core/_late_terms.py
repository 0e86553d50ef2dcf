"""A task's known terms, for an algorithm that is built before it meets its task."""

from dataclasses import fields
from functools import partial
from typing import Any

from epi_lightning._errors import EpiError
from epi_lightning._problem import KnownTerms


class LateTerms:
    """Stands in for `KnownTerms`. Terms that a constructor has kept follow `bind`."""

    def __init__(self) -> None:
        for field in fields(KnownTerms):
            setattr(self, field.name, partial(self._call, field.name))
        self._bound: KnownTerms | None = None

    def bind(self, known: KnownTerms) -> None:
        self._bound = known
        vars(self).update(vars(known))

    def _call(self, name: str, *arguments: Any) -> Any:
        if (term := getattr(self._bound, name, None)) is None:
            raise EpiError(
                f"this model needs its task's '{name}', and was loaded without the task. "
                "epi.build(ckpt_path=...) gives a model that has it."
            )
        return term(*arguments)
