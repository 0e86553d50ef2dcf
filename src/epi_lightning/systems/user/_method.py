"""One method of a user's class, called with the arguments and the dtype that it takes."""

import copy
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch

from epi_lightning._errors import ConfigError
from epi_lightning.config.plugins._classes import describe
from epi_lightning.systems.user._arguments import Signature

PROBES = 61  # a batch size that no dimension is likely to equal, so a transposition shows

Given = dict[str, Any]  # a value for each role; "p" is the columns that an episode drew

# What to write instead, for the errors that ordinary Python meets on a batch.
_REMEDIES = {
    r"one element tensors|converted to (Python )?[Ss]calar": (
        "Each argument is a batch, with a row for each episode, so a column is not one number. "
        "Use torch.sin for math.sin and so on, and join columns in a list, not by torch.tensor."
    ),
    r"Boolean value of Tensor|truth value of an array": (
        "Each argument is a batch, so a test on a column has many answers. Use "
        "torch.where(test, a, b) for `if`, torch.maximum or clamp for max and min, and & and | "
        "for `and` and `or`."
    ),
    r"ndarray.*Tensor|Tensor.*ndarray|not implemented for NumPy arrays|must be .*not numpy": (
        "A NumPy array cannot stand on the left of a tensor, or in a torch function. "
        "Wrap it in torch.as_tensor(...)."
    ),
    r"too many values to unpack": (
        "Each argument is a batch, with a row for each episode. Unpack its columns: `a, b = x.T`."
    ),
}


class Method:
    """It gets copies, which it may edit. `unpack` turns a role's columns into named ones."""

    def __init__(
        self,
        user: Any,
        name: str,
        signature: Signature,
        parameters: Collection[str] = (),
        unpack: Mapping[str, Callable[[Any], Any]] | None = None,
    ) -> None:
        self._user, self._name, self._unpack = user, name, unpack or {}
        self.label = f"{type(user).__name__}.{name}"
        self._arguments = signature.bind(self.label, getattr(user, name), parameters)
        self.roles = tuple(role for _, role in self._arguments if role)
        self._dtype: torch.dtype | None = None  # where it accepts just one

    def _value(self, role: str, value: Any) -> Any:
        if torch.is_tensor(value):
            value = value.to(self._dtype or value.dtype, copy=True)
        elif role == "data":
            value = copy.copy(value)
        return self._unpack[role](value) if role in self._unpack else value

    def __call__(self, given: Given) -> Any:
        placed, keywords = [], {}
        for argument, role in self._arguments:
            value = self._value(role, given[role]) if role else argument.default
            if argument.kind is argument.KEYWORD_ONLY:
                keywords[argument.name] = value
            else:
                placed.append(value)
        try:
            return getattr(self._user, self._name)(*placed, **keywords)
        except Exception as error:
            found = [it for words, it in _REMEDIES.items() if re.search(words, str(error), re.S)]
            message = ". ".join([f"{self.label} raised {describe(error)}", *found[:1]])
            raise ConfigError(message) from error

    def probe(self, given: Given) -> Any:
        """Learn which dtypes it accepts. Gives its result in the widest, or raises."""
        results, errors = {}, []
        for self._dtype in (torch.float64, torch.float32):
            try:
                results[self._dtype] = self(given)
            except ConfigError as error:
                errors.append(error)
        if not results:
            raise errors[-1]
        self._dtype = next(iter(results)) if errors else None
        return next(iter(results.values()))
