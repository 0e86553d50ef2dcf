"""Calls into a user's class of any kind, with its mistakes turned into messages."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning.config.plugins._classes import describe
from epi_lightning.systems.user._declarations import listed, picks, private_members
from epi_lightning.systems.user._remedies import remedy
from epi_lightning.systems.user._spelling import unread_members

PROBES = 61  # a batch size that no dimension is likely to equal, so a transposition shows
_FLOATS = (torch.float64, torch.float32)


def instance_of(kind: type, arguments: Mapping[str, Any]) -> Any:
    try:
        return kind(**arguments)
    except Exception as error:
        raise ConfigError(f"cannot make a {kind.__name__}: {describe(error)}") from error


class UserCode:
    """The part of a `System` that holds the user's object."""

    warnings: tuple[str, ...] = ()

    @contextmanager
    def adopting(self, user: Any, base: type, own_names: bool = True) -> Iterator[None]:
        """The system is built within this, from an instance of the public class `base`.

        With `own_names`, the class may use the names of declarations for its own purposes.
        """
        self.user, self._orders = user, dict[tuple, list]()
        self._private = private_members(user) if own_names else []
        if self._private:
            self.warn(
                f"{type(user).__name__} reads {' and '.join(self._private)} itself, so "
                "epi_lightning leaves it to the class. To have it applied, keep the class's own "
                "copy under another name. To silence this, rename it."
            )
        for warning in unread_members(user, base):
            self.warn(warning)
        try:
            with torch.inference_mode(False):  # the probes need gradients and versions
                yield
        except ConfigError as error:
            if self.warnings:  # one of which is often the cause
                also = " ".join(self.warnings)
                raise ConfigError(f"{str(error).rstrip('.')}. Also, {also}") from error
            raise

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings += (warning,)

    @property
    def has_parameters(self) -> bool:
        return any(self.declared(it) is not None for it in ("parameter_bounds", "draw_parameters"))

    def overrides(self, method: str, base: type) -> bool:
        return getattr(getattr(self.user, method), "__func__", None) is not getattr(base, method)

    def declared(self, member: str) -> Any:
        """An optional member of the user's class, or None."""
        return None if member in self._private else getattr(self.user, member, None)

    def label(self, member: str) -> str:
        return f"{type(self.user).__name__}.{member}"

    def run(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        try:
            return getattr(self.user, method)(*arguments, **keywords)
        except Exception as error:
            message = f"{self.label(method)} raised {describe(error)}{remedy(error)}"
            raise ConfigError(message) from error

    def shaped(self, method: str, result: Any, *shapes: tuple[int | str, ...]) -> Tensor:
        """`result` as a float tensor of one of `shapes`, in which a word stands for any size."""
        if isinstance(result, Tensor) and result.shape == shapes[0] and result.dtype in _FLOATS:
            return result
        if not isinstance(result, (Tensor, np.ndarray)):
            raise ConfigError(
                f"{self.label(method)} must return a tensor, not {type(result).__name__}"
            )
        tensor = result if isinstance(result, Tensor) else torch.from_numpy(result.copy())
        tensor = tensor if tensor.dtype in _FLOATS else tensor.float()
        for shape in shapes:
            sizes = zip(shape, tensor.shape, strict=False)
            if len(shape) == tensor.ndim and all(isinstance(a, str) or a == b for a, b in sizes):
                return tensor
        wanted = " or ".join(f"[{', '.join(map(str, shape))}]" for shape in shapes)
        raise ConfigError(
            f"{self.label(method)} returned shape {list(tensor.shape)} for a batch of "
            f"{shapes[0][0]}; it must return {wanted}. A column is x[:, 0], and x[0] is a row"
        )

    def column(self, method: str, count: int, result: Any) -> Tensor:
        return self.shaped(method, result, (count,), (count, 1)).reshape(count)

    def as_state(self, method: str, result: Any, count: int, size: int | str) -> Tensor:
        """A state or its rate, [count, size]. A dict's keys are matched to `state_names`."""
        if not isinstance(result, Tensor):
            if isinstance(result, dict) and result:
                result = [result[key] for key in self._order(method, tuple(result))]
            result = self.components(method, count, result)
        if size == 1 and getattr(result, "shape", None) == (count,):
            result = result[:, None]
        return self.shaped(method, result, (count, size))

    def _order(self, method: str, keys: tuple) -> list:
        if (method, keys) not in self._orders:
            self._orders[method, keys] = self._match(method, keys)
        return self._orders[method, keys]

    def _match(self, method: str, keys: tuple) -> list:
        names: Any = getattr(self.user, "state_names", None)
        names = (
            [names] if isinstance(names, str) else list(map(str, names if listed(names) else ()))
        )
        with suppress(ConfigError):
            columns = {key: picks(method, key, names or [""] * len(keys)) for key in keys}
            order = sorted(keys, key=columns.__getitem__)
            if [it for key in order for it in columns[key]] == list(range(len(names or keys))):
                return order
        self.warn(
            f"{self.label(method)} returns a dict whose keys {list(keys)} are not its state_names"
            f"{f' {names}' if names else ''}, so they are ignored and its values are taken in "
            "order. Use the same words for both, or return a list."
        )
        return list(keys)

    def components(self, method: str, count: int, result: Any) -> Any:
        """A list or dict of columns as one tensor [count, k]. A number stands for a column."""
        if not (isinstance(result, (list, tuple, dict)) and result):
            return result
        parts = list(result.values()) if isinstance(result, dict) else result
        with suppress(TypeError, RuntimeError):  # the usual case, in one operation
            if (stacked := torch.stack(parts)).shape == (len(parts), count):
                return stacked.T
        columns = []
        for part in parts:
            if isinstance(part, Real) or getattr(part, "ndim", None) == 0:
                part = torch.full((count,), float(part), dtype=torch.float64)
            columns.append(self.shaped(method, part, (count,), (count, "k")).reshape(count, -1))
        return torch.cat(columns, -1)

    def names(self, member: str, count: int) -> tuple[str, ...]:
        """The user's `count` names, or none."""
        names = self.declared(member)
        names = (names,) if isinstance(names, str) else () if names is None else names
        if not isinstance(names, (list, tuple)) or not all(isinstance(it, str) for it in names):
            raise ConfigError(f"{self.label(member)} must be a list of words, not {names!r}")
        if names and not len(names) == len(set(names)) == count:
            raise ConfigError(
                f"{self.label(member)} must hold {count} different names, not {list(names)}"
            )
        return tuple(map(str, names))
