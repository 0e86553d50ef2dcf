"""One method of a user's class, called with the arguments and the dtype that it takes."""

import copy
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning.systems.user._code import UserCode
from epi_lightning.systems.user._signatures import Signature

SINGLE, DOUBLE = torch.float32, torch.float64

Given = dict[str, Any]  # a value for each role; "p" is the columns that an episode drew


def _converted(value: Any, dtype: torch.dtype, copied: bool) -> Any:
    if isinstance(value, Tensor):
        return value.to(dtype, copy=copied)
    return copy.copy(value) if copied else value


def _tensors(given: Given) -> dict[tuple[str, str], Tensor]:
    """Those that a method could edit: each argument, or else its attributes."""
    return {
        (role, name): part
        for role, value in given.items()
        for name, part in ({"": value} if torch.is_tensor(value) else _public(value)).items()
        if torch.is_tensor(part)
    }


def _public(value: Any) -> dict[str, Any]:
    found = {name: it for name, it in getattr(value, "__dict__", {}).items() if name[0] != "_"}
    return found | {f"parameters[{key!r}]": it for key, it in found.get("parameters", {}).items()}


class Method:
    """`unpack` makes `p` of the drawn columns. See `Signature` for the other arguments."""

    def __init__(
        self,
        code: UserCode,
        name: str,
        usual: tuple[str, ...],
        unpack: Callable[[Tensor], Any],
        offered: Collection[str] = ("t", "p"),
        refused: Mapping[str, str] | None = None,
    ) -> None:
        self._code, self.name, self._unpack = code, name, unpack
        signature = Signature(
            code.label(name), getattr(code.user, name), usual, offered, refused or {}
        )
        for doubt in signature.doubts(code.has_parameters):
            code.warn(doubt)
        self.roles, self._keywords = signature.roles, signature.keywords
        self._placed = [role for role in self.roles if role not in self._keywords]
        self.unpacks = "p" in self.roles
        self.copies = False  # whether it gets copies, which it may write to
        self._only: torch.dtype | None = None  # where it accepts just one dtype

    def run(self, given: Given) -> Any:
        """Its result for exactly these values."""
        if self.unpacks:
            given = given | {"p": self._unpack(given["p"])}
        arguments = [given[role] for role in self._placed]
        if not self._keywords:
            return self._code.run(self.name, *arguments)
        keywords = {keyword: given[role] for role, keyword in self._keywords.items()}
        return self._code.run(self.name, *arguments, **keywords)

    def _run_in(self, dtype: torch.dtype, given: Given, copied: bool) -> Any:
        return self.run({role: _converted(it, dtype, copied) for role, it in given.items()})

    def __call__(self, given: Given, dtype: torch.dtype) -> Any:
        """Its result for values of `dtype`, which are converted if it does not accept that."""
        try:
            if self._only is None and not self.copies:
                return self.run(given)
            dtype = self._only or dtype
            return self._run_in(dtype, given, self.copies)
        except ConfigError as error:
            # A branch that the probe did not reach may hold a constant of the other dtype.
            try:
                return self._run_in(SINGLE if dtype == DOUBLE else DOUBLE, given, self.copies)
            except ConfigError:
                raise error from error.__cause__

    def probe(self, given: Given, dtypes: tuple[torch.dtype, ...] = (DOUBLE, SINGLE)) -> Any:
        """Learn which of `dtypes` it accepts. Gives its result in the first, or raises."""
        results, errors = {}, []
        for dtype in dtypes:
            try:
                results[dtype] = self.watched(given, dtype)
            except ConfigError as error:
                errors.append(error)
        if not results:
            raise errors[-1]
        if errors:
            (self._only,) = results
        return next(iter(results.values()))

    def watched(self, given: Given, dtype: torch.dtype) -> Any:
        """Its result for copies. If it edits them, it gets copies from then on."""
        lent = {role: _converted(it, self._only or dtype, True) for role, it in given.items()}
        # The version shows an edit that happens to change nothing, and the values one by NumPy.
        before = {key: (it._version, it.clone()) for key, it in _tensors(lent).items()}
        result, after = self.run(lent), _tensors(lent)
        edited = {
            role
            for (role, name), (version, values) in before.items()
            if (now := after.get((role, name))) is None
            or now._version != version
            or not torch.equal(now.nan_to_num(), values.nan_to_num())
        }
        for role in sorted(edited):
            self.copies = True
            self._code.warn(
                f"{self._code.label(self.name)} edits `{role}` in place. It is given a copy, so "
                "the edit reaches neither the simulation nor another method. Write `a = a - b` for "
                "`a -= b`, or edit a clone()."
            )
        return result
