"""A task's known terms, for an algorithm that is loaded without its task or sent elsewhere."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

from epi_lightning._errors import EpiError
from epi_lightning._problem import KnownTerms


class LateTerms(KnownTerms):
    """Looks each term up in `source()` as it is called."""

    def __init__(self, source: Callable[[], KnownTerms] | None = None) -> None:
        self.source = source
        vars(self).update({it.name: partial(self._call, it.name) for it in fields(self)})
        if source:
            self.bind(source)

    def bind(self, source: Callable[[], KnownTerms]) -> None:
        self.source = source
        vars(self).update({name: None for name, term in vars(source()).items() if term is None})

    def _call(self, name: str, *arguments: Any) -> Any:
        if (term := self.source and getattr(self.source(), name)) is None:
            raise EpiError(
                f"this model needs its task's '{name}', and was loaded without the task. "
                "epi.build(ckpt_path=...) gives a model that has it."
            )
        return term(*arguments)
