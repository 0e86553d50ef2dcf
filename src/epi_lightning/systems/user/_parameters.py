"""What a user's class draws for each episode, kept as columns beside its state."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.systems.user._code import PROBES, UserCode
from epi_lightning.systems.user._declarations import listed, picks, ranges


def uniform(bounds: np.ndarray, count: int, generator: torch.Generator) -> Tensor:
    """[count, k] within `bounds` [k, 2]."""
    low, high = torch.from_numpy(bounds).T
    return low + (high - low) * torch.rand(count, len(low), generator=generator, dtype=low.dtype)


def _column_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{index}]" for index in range(int(np.prod(shape)))] if shape else [name]


class Drawn(dict[str, Tensor]):
    """The `p` that methods are given: `p.mass`, or `p["mass"]`."""

    def __getattribute__(self, name: str) -> Any:
        if name in self:
            return self[name]
        if name.startswith("_") or hasattr(dict, name):
            return super().__getattribute__(name)
        raise AttributeError(f"there is no parameter '{name}'. {suggest(name, self)}")


class Parameters:
    """Those of `parameter_bounds`, then those of `draw_parameters`."""

    def __init__(self, system: UserCode) -> None:
        self._system, label = system, system.label("parameter_bounds")
        bounds = system.declared("parameter_bounds") or {}
        if not isinstance(bounds, Mapping):
            raise ConfigError(f"{label} must map each name to (low, high), not {bounds!r}")
        self._bounds = {}
        for name, entry in bounds.items():
            several = listed(entry) and any(map(listed, entry))
            self._bounds[name] = ranges(label, entry if several else [entry]), several
        drawn = self._draw(PROBES, torch.Generator().manual_seed(0))
        self._shapes = {name: tuple(values.shape[1:]) for name, values in drawn.items()}
        self.names = [it for entry in self._shapes.items() for it in _column_names(*entry)]
        hidden = system.declared("hidden_parameters") or ()
        self.hidden = picks(system.label("hidden_parameters"), hidden, self.names)

    def _draw(self, count: int, generator: torch.Generator) -> dict[str, Tensor]:
        system, drawn = self._system, {}
        for name, (bounds, several) in self._bounds.items():
            values = uniform(bounds, count, generator)
            drawn[name] = values if several else values[:, 0]
        if system.declared("draw_parameters") is not None:
            own = system.run("draw_parameters", count, generator)
            if not isinstance(own, Mapping):
                raise ConfigError(
                    f"{system.label('draw_parameters')} must return a dict from each name to "
                    f"its values [n] or [n, k], not {type(own).__name__}"
                )
            for name, values in own.items():
                drawn[name] = system.shaped("draw_parameters", values, (count,), (count, "k"))
        for name in drawn:
            if not isinstance(name, str):
                raise ConfigError(f"a parameter's name must be a word, not {name!r}")
        return drawn

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """[count, len(names)] in float64."""
        drawn = self._draw(count, generator)
        columns = [drawn[name].reshape(count, -1).double() for name in self._shapes]
        return torch.cat([torch.zeros(count, 0, dtype=torch.float64), *columns], -1)

    def named(self, columns: Tensor) -> Drawn:
        """From a tensor whose first columns are those of `draw`."""
        drawn, at = Drawn(), 0
        for name, shape in self._shapes.items():
            drawn[name] = columns[:, at : at + shape[0]] if shape else columns[:, at]
            at += shape[0] if shape else 1
        return drawn


@dataclass
class Kept:
    """An attribute in which `start` leaves a value for each episode, such as `self.goal`.

    Episodes are restarted, replayed and sampled in any order, so the values travel with the state,
    and the attribute is set from there before each call.
    """

    user: Any
    attribute: str
    leaves: list[Any]  # of the attribute, which may be a dict or list of tensors
    structure: Any
    drawn: list[int]  # the leaves that have a row for each episode

    @staticmethod
    def find(user: Any, earlier: dict[str, Any], counts: tuple[int, int]) -> list["Kept"]:
        """Compare `sizes` after one start with the attributes after a second of another count."""
        found = []
        for attribute, sizes in Kept.sizes(user).items():
            pairs = enumerate(zip(earlier.get(attribute, ()), sizes, strict=False))
            if drawn := [index for index, pair in pairs if pair == counts]:
                found.append(Kept(user, attribute, *tree_flatten(getattr(user, attribute)), drawn))
        return found

    @staticmethod
    def sizes(user: Any) -> dict[str, list[int]]:
        def rows(leaf: Any) -> int:
            return len(leaf) if isinstance(leaf, (Tensor, np.ndarray)) and leaf.ndim else 0

        return {name: list(map(rows, tree_flatten(it)[0])) for name, it in vars(user).items()}

    @property
    def names(self) -> list[str]:
        shapes = [tuple(self.leaves[index].shape[1:]) for index in self.drawn]
        width = sum(int(np.prod(shape)) for shape in shapes)
        return _column_names(self.attribute, (width,) if width > 1 else ())

    def read(self) -> Tensor:
        leaves = tree_flatten(getattr(self.user, self.attribute))[0]
        parts = (torch.as_tensor(leaves[index]).detach().double() for index in self.drawn)
        return torch.cat([part.reshape(len(part), -1) for part in parts], -1)

    def write(self, columns: Tensor) -> int:
        """Set the attribute from the first of `columns`, and return how many it took."""
        leaves, at = list(self.leaves), 0
        for index in self.drawn:
            like = torch.as_tensor(leaves[index])
            values = columns[:, at : at + like[0].numel()].reshape(-1, *like.shape[1:])
            values = values if like.is_floating_point() else values.round().to(like.dtype)
            leaves[index] = values if torch.is_tensor(leaves[index]) else values.detach().numpy()
            at += like[0].numel()
        setattr(self.user, self.attribute, tree_unflatten(leaves, self.structure))
        return at
