"""What a user's class draws for each episode, kept as columns beside its state."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError, suggest
from epi_lightning.systems.user._arguments import Signature
from epi_lightning.systems.user._declarations import listed, picks, ranges
from epi_lightning.systems.user._method import PROBES, Method
from epi_lightning.systems.user._results import shaped


def torch_generator(rng: np.random.Generator) -> torch.Generator:
    return torch.Generator().manual_seed(int(rng.integers(2**63)))


def uniform(bounds: np.ndarray, count: int, generator: torch.Generator) -> Tensor:
    """[count, k] within `bounds` [k, 2]."""
    low, high = torch.from_numpy(bounds).T
    return low + (high - low) * torch.rand(count, len(low), generator=generator, dtype=low.dtype)


class Drawn(dict[str, Tensor]):
    """The `p` that methods are given: `p.mass`, or `p["mass"]`."""

    def __getattribute__(self, name: str) -> Any:
        if name in self:
            return self[name]
        if name.startswith("_") or hasattr(dict, name):
            return super().__getattribute__(name)
        raise AttributeError(f"there is no parameter '{name}'. {suggest(name, self)}")

    def __setitem__(self, name: str, value: Any) -> NoReturn:
        raise TypeError(f"'{name}' lasts through an episode. What changes belongs in the state")

    __setattr__ = __setitem__


class Parameters:
    """Those of `parameter_bounds`, then those of `draw_parameters`, then the `signals` shown."""

    def __init__(
        self, user: Any, declared: Callable[[str], Any], signals: Sequence[str] = ()
    ) -> None:
        owner, bounds = type(user).__name__, declared("parameter_bounds") or {}
        label = f"{owner}.parameter_bounds"
        if not isinstance(bounds, Mapping):
            raise ConfigError(f"{label} must map each name to (low, high), not {bounds!r}")
        self._bounds, self._own = {}, None
        for name, entry in bounds.items():
            several = listed(entry) and any(map(listed, entry))
            self._bounds[name] = ranges(label, entry if several else [entry]), several
        if declared("draw_parameters") is not None:
            self._own = Method(user, "draw_parameters", Signature(("n", "generator"), ()))
        self.shapes, self.names = dict[str, torch.Size](), list[str]()
        for name, values in self._draw(PROBES, torch.Generator().manual_seed(0)).items():
            if not isinstance(name, str):
                raise ConfigError(f"a parameter's name must be a word, not {name!r}")
            self.shapes[name] = shape = values.shape[1:]
            self.names += [f"{name}[{index}]" for index in range(shape[0])] if shape else [name]
        self._drawn = list(self.shapes)
        self.shapes |= dict.fromkeys(signals, torch.Size())
        self.names += signals
        hidden = declared("hidden_parameters") or ()
        self.hidden = picks(f"{owner}.hidden_parameters", hidden, self.names)

    def _draw(self, count: int, generator: torch.Generator) -> dict[str, Tensor]:
        drawn = {}
        for name, (bounds, several) in self._bounds.items():
            values = uniform(bounds, count, generator)
            drawn[name] = values if several else values[:, 0]
        if self._own:
            own, label = self._own({"n": count, "generator": generator}), self._own.label
            if not isinstance(own, Mapping) or own.keys() & drawn.keys():
                raise ConfigError(
                    f"{label} must return a dict of values [n] or [n, k], under names that "
                    "parameter_bounds does not have"
                )
            drawn |= {name: shaped(label, it, (count,), (count, "k")) for name, it in own.items()}
        return drawn

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """In float64, without the signals."""
        drawn = self._draw(count, generator)
        columns = [drawn[name].reshape(count, -1).double() for name in self._drawn]
        return torch.cat([torch.zeros(count, 0, dtype=torch.float64), *columns], -1)

    def named(self, columns: Tensor) -> Drawn:
        """From a tensor whose first columns are those of `names`."""
        drawn, at = {}, 0
        for name, shape in self.shapes.items():
            drawn[name] = columns[:, at : at + shape[0]] if shape else columns[:, at]
            at += shape[0] if shape else 1
        return Drawn(drawn)
