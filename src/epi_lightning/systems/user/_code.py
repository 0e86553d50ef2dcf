"""The adapter through which every kind of system reads and calls its user's class."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning.config.plugins._classes import describe
from epi_lightning.systems.user import _purity as purity
from epi_lightning.systems.user import _results as results
from epi_lightning.systems.user._arguments import Signature
from epi_lightning.systems.user._method import PROBES, Given, Method
from epi_lightning.systems.user._near_misses import refusing_near_misses
from epi_lightning.systems.user._parameters import Parameters

_CONSTRAINTS = "c", "final_constraint"


def instance_of(kind: type, arguments: Mapping[str, Any]) -> Any:
    try:
        return kind(**arguments)
    except Exception as error:
        raise ConfigError(f"cannot make a {kind.__name__}: {describe(error)}") from error


@contextmanager
def adopting(user: Any, base: type) -> Iterator[None]:
    """A system is built within this, from an instance of the public class `base`."""
    with refusing_near_misses(user, base), torch.inference_mode(False):  # probes need gradients
        yield


def _rows(given: Given, rows: np.ndarray) -> Given:
    some = {role: it[rows] if torch.is_tensor(it) else it for role, it in given.items()}
    return some | ({"data": given["data"].of_rows(rows)} if "data" in given else {})


class UserCode:
    """A `Given` holds a batch for every role that the methods take, and always "p"."""

    signatures: ClassVar[Mapping[str, Signature]]
    size: int  # of x
    agents: int | None = None  # for which `observe` gives views, unless it is one agent's own

    def __init__(self, user: Any, signals: Sequence[str] = ()) -> None:
        self.user, self._first = user, purity.scalars(user)
        self.parameters = Parameters(user, self.declared, signals)
        present = [name for name in self.signatures if self.declared(name) is not None]
        self.methods = {name: self._method(name, self.signatures[name]) for name in present}
        self.widths: dict[str, dict[Any, int]] = {}  # of each result's entries
        self._floors: dict[str, Tensor] = {}  # what stands for -inf in each constraint

    def _method(self, name: str, signature: Signature) -> Method:
        drawn = self.parameters
        return Method(self.user, name, signature, drawn.shapes, {"p": drawn.named})

    def __contains__(self, method: str) -> bool:
        return method in self.methods

    def takes(self, role: str) -> bool:
        return any(role in method.roles for method in self.methods.values())

    @cached_property
    def timed(self) -> bool:
        return self.takes("t")

    def declared(self, member: str) -> Any:
        return getattr(self.user, member, None)

    def overrides(self, method: str, base: type) -> bool:
        return getattr(self.declared(method), "__func__", None) is not getattr(base, method)

    def label(self, member: str) -> str:
        return f"{type(self.user).__name__}.{member}"

    def names(self, member: str, count: int | None = None) -> tuple[str, ...]:
        """The user's `count` names, or none."""
        names = self.declared(member)
        names = (names,) if isinstance(names, str) else () if names is None else names
        if not isinstance(names, (list, tuple)) or not all(isinstance(it, str) for it in names):
            raise ConfigError(f"{self.label(member)} must be a list of words, not {names!r}")
        if names and count and not len(names) == len(set(names)) == count:
            raise ConfigError(
                f"{self.label(member)} must hold {count} different names, not {list(names)}"
            )
        return tuple(map(str, names))

    @cached_property
    def _state_names(self) -> tuple[str, ...]:
        return self.names("state_names")

    def constraint_names(self, method: str, symbol: str) -> tuple[str, ...]:
        """The keys of its dict. `constraint_names` replaces those of c, unless it reorders them."""
        widths = self.named_widths(method, symbol).items()
        keys = tuple(it for key, width in widths for it in results.numbered(key, width))
        given = self.names("constraint_names", len(keys)) if method == "c" else ()
        return given if given and set(given) != set(keys) else keys

    def named_widths(self, method: str, symbol: str | None = None) -> dict[str, int]:
        """The columns under each key of its dict, or else all of them under one `symbol`."""
        widths = self.widths[method]
        if all(isinstance(key, str) for key in widths):
            return widths
        return {symbol or method: sum(widths.values())}

    def arguments(self, method: str, given: Given) -> Given:
        """For a kind whose methods each see the batch in their own way."""
        return given

    def __call__(self, method: str, given: Given) -> Tensor:
        """The method's result in its proper shape, in the float dtype that it chose."""
        values = self._unfloored(method, given)
        if method in self._floors:
            return torch.where(values == -torch.inf, self._floors[method].to(values.dtype), values)
        return values

    def _unfloored(self, method: str, given: Given) -> Tensor:
        result = self.methods[method](self.arguments(method, given))
        return self.shaped(method, result, len(given["p"]))

    def shaped(self, method: str, result: Any, count: int) -> Tensor:
        label = self.methods[method].label
        if method in ("f", "start"):
            size = self.size if method == "f" else "state"
            return results.state(label, result, count, size, self._state_names)
        if method == "observe" and self.agents:
            return results.views(label, result, count, self.agents)
        if method in ("observe", "observe_neighbour", "sense", *_CONSTRAINTS):
            return results.columns(label, result, count)
        if method == "l" and isinstance(result, (int, float)):  # as for least time
            result = torch.full((count,), float(result), dtype=torch.float64)
        return results.shaped(label, result, (count,), (count, 1)).reshape(count)

    @property
    def _of_states(self) -> list[str]:
        return [name for name in self.methods if name != "start"]

    def probe(self, given: Given) -> None:
        """Each method raises now, with its name, if it fails or returns the wrong shape."""
        count = len(given["p"])
        for name in self._of_states:
            result = self.methods[name].probe(self.arguments(name, given))
            values = self.shaped(name, result, count)
            if name in _CONSTRAINTS and not values.numel():
                raise ConfigError(f"{self.label(name)} returned no constraint")
            self.widths[name] = results.widths(self.label(name), result, values)
        self._set_floors(given)
        for name in self._of_states:
            for other in self._of_states:
                self(other, given)
            try:
                self(name, _rows(given, np.arange(7)))
            except ConfigError as error:
                raise ConfigError(
                    f"{error}. It works only on a batch like the one before, so the class keeps "
                    f"state. {purity.STATELESS}"
                ) from error

    def _set_floors(self, given: Given) -> None:
        """Learning needs a finite c, so -inf counts as the greatest size that c is seen to have."""
        for name in self.methods.keys() & _CONSTRAINTS:
            sizes = self._unfloored(name, given).detach().nan_to_num(0, 0, 0).abs().amax(0)
            self._floors[name] = -sizes.where(sizes > 0, 1.0).float().clamp(1e-30, 1e30)

    @torch.no_grad()
    def require_pure(self, samples: Given) -> None:
        """On `SAMPLES` rows, which vary as starts alone may not."""

        def call(method: str, rows: np.ndarray) -> Tensor:
            return self(method, _rows(samples, rows))

        def restart(generator: torch.Generator) -> None:
            self.parameters.draw(PROBES, generator)
            if "start" in self:
                given = _rows(samples, np.arange(PROBES))
                self.methods["start"](given | {"n": PROBES, "generator": generator})

        calls = {name: partial(call, name) for name in self._of_states}
        with purity.undisturbed_generators():
            with suppress(ConfigError):
                self._set_floors(samples)
            purity.require_no_memory(self.user, self._first, list(calls.values()), restart)
            for name, each in calls.items():
                purity.require_separate_rows(self.methods[name].label, each)
