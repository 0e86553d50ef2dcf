"""The methods of a user's `ODESystem`, each called with the arguments and dtype that it takes."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning.systems.ode._public import ODESystem
from epi_lightning.systems.user._adapter import UserSystem
from epi_lightning.systems.user._code import PROBES
from epi_lightning.systems.user._declarations import listed, ranges
from epi_lightning.systems.user._method import DOUBLE, SINGLE, Given, Method
from epi_lightning.systems.user._parameters import Drawn, Kept, Parameters, uniform
from epi_lightning.systems.user._rows import require_separate_rows, undisturbed_generators

_OPTIONAL = "succeeded", "final_cost", "final_constraint"
# For each method: the arguments that it must take, and those that it may add by name.
_ARGUMENTS = {
    "f": (("x", "u"), ("t", "p")),
    "l": (("x", "u"), ("t", "p", "u_prev")),
    "c": (("x",), ("t", "p", "u", "u_prev")),
    "start": (("n", "generator"), ("p",)),
    **dict.fromkeys(("observe", "terminated", *_OPTIONAL), (("x",), ("t", "p"))),
}
_REFUSED = {
    "t": "every episode starts at 0",
    "u": "only f, l and c are given the control",
    "u_prev": "only l and c are given the previous control",
}


def _some(given: Given, rows: np.ndarray | slice = slice(None)) -> Given:
    """Copies of those rows."""
    return {role: None if it is None else it[rows].clone() for role, it in given.items()}


class Equations:
    """`drawn` [n, ...] is an episode's parameters, then what `start` keeps on the object.

    The first `shown` of its columns belong to the state. The others are kept values that only the
    simulation reads, which the first release allowed and gave no place in the state.
    """

    motion = "f"  # the user's name for the method that is "f" here

    def __init__(self, system: UserSystem, first_control: np.ndarray) -> None:
        self._system = system
        names = ["f", "l", "c"]
        names += [
            it for it in ("start", "observe", "terminated") if system.overrides(it, ODESystem)
        ]
        names += [it for it in _OPTIONAL if system.declared(it) is not None]
        self.methods = {
            name: Method(system, own, _ARGUMENTS[name][0], self._p, _ARGUMENTS[name][1], _REFUSED)
            for name, own in zip(names, [self.motion, *names[1:]], strict=True)
        }
        self._of_states = [name for name in names if name != "start"]
        self.timed = self.takes("t")
        self.has_an_end = "final_cost" in self or "final_constraint" in self
        self.final_names: tuple[str, ...] = ()  # of the final constraints
        self.single_precision: list[str] = []  # the methods that work in float32
        self.parameters, self._kept = Parameters(system), list[Kept]()
        self._first_control = torch.from_numpy(first_control.copy())
        self._start_bounds = None if "start" in self else self._read_start_bounds()
        self._probe()

    def __contains__(self, method: str) -> bool:
        return method in self.methods

    def takes(self, role: str) -> bool:
        return any(role in method.roles for method in self.methods.values())

    def _at_start(self, x: Tensor, drawn: Tensor) -> Given:
        u = self._first_control.repeat(len(x), 1)
        return {"x": x, "u": u, "u_prev": u.clone(), "p": drawn, "t": x.new_zeros(len(x))}

    def _read_start_bounds(self) -> np.ndarray:
        label = self._system.label("start_bounds")
        if (given := self._system.declared("start_bounds")) is None:
            raise ConfigError(
                f"{label} must give each component's (low, high) at the start, "
                "unless the class defines start(n, generator)"
            )
        bounds = ranges(label, given)
        low, high = bounds[0, 0], bounds[-1, 0]
        if len(bounds) != 2 or not low < high or any(map(np.ndim, given)):
            return bounds
        # Two bare numbers are two fixed components, or else the range of a single one.
        single, names = np.array([[low, high]]), self._system.declared("state_names")
        if isinstance(names, str) or (listed(names) and len(names)):
            return single if isinstance(names, str) or len(names) == 1 else bounds
        if not self._works_from(single):
            return bounds
        if not self._works_from(bounds):
            return single
        self._system.warn(
            f"{label} = ({low:g}, {high:g}) makes two components, fixed at {low:g} and {high:g}. "
            f"For one component between them, write [({low:g}, {high:g})]. If you meant two, "
            "give state_names."
        )
        return bounds

    def _works_from(self, bounds: np.ndarray) -> bool:
        generator = torch.Generator().manual_seed(0)
        x, drawn = uniform(bounds, PROBES, generator), self.parameters.draw(PROBES, generator)
        given = self._at_start(x, drawn)
        with undisturbed_generators(), suppress(ConfigError):
            for name in self._of_states:
                self._shaped(name, self.methods[name](_some(given), DOUBLE), x)
            return True
        return False

    def start(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """x and `drawn`, in float64."""
        parameters = self.parameters.draw(count, generator)
        if self._start_bounds is not None:
            return uniform(self._start_bounds, count, generator), parameters
        given = {"n": count, "generator": generator, "p": parameters.clone()}
        x = self._system.as_state("start", self.methods["start"].run(given), count, "state")
        kept = (kept.read() for kept in self._kept)
        return x.detach().double(), torch.cat([parameters, *kept], -1)

    def _p(self, drawn: Tensor) -> Drawn:
        """The parameters among `drawn`. The kept values go back on the object."""
        at = len(self.parameters.names)
        for kept in self._kept:
            if at < drawn.shape[1]:
                at += kept.write(drawn[:, at:])
        return self.parameters.named(drawn)

    def __call__(self, method: str, given: Given) -> Tensor:
        """The method's result in its proper shape, in the float dtype that it chose."""
        return self._shaped(method, self.methods[method](given, given["x"].dtype), given["x"])

    def _shaped(self, method: str, result: Any, x: Tensor) -> Tensor:
        system, count = self._system, x.shape[0]
        if method == "f":
            return system.as_state(self.motion, result, count, x.shape[1])
        if method == "c":
            return system.as_constraints(count, result)
        if method == "final_constraint":
            values = system.limits(method, count, result)
            if not self.final_names:
                keys = system.keys_of(method, count, result)
                numbered = [f"final[{index}]" for index in range(values.shape[1])]
                self.final_names = keys or (("final",) if len(numbered) == 1 else tuple(numbered))
            return values
        if method == "observe":
            return system.padded(count, result)
        return system.column(method, count, result)

    def _probe(self) -> None:
        """Each method raises now, with its name, if it fails or returns the wrong shape."""
        user, methods = self._system.user, self._of_states
        generator = torch.Generator().manual_seed(0)
        self.start(PROBES - 2, generator)
        earlier = Kept.sizes(user)
        x, drawn = self.start(PROBES, generator)
        given = self._at_start(x, drawn)
        for method in methods:
            result = self.methods[method].probe(given)
            if self._shaped(method, result, x).dtype == SINGLE and method in ("f", "c"):
                self.single_precision.append(method)

        readers = [
            (kept, {method for method in methods if self._reads(kept, method, given)})
            for kept in Kept.find(user, earlier, (PROBES - 2, PROBES))
        ]
        shown = [kept for kept, them in readers if them - {"f", "terminated"}]
        unshown = [kept for kept, them in readers if them and them <= {"f", "terminated"}]
        self._kept = shown + unshown
        for method in methods:
            self.methods[method].unpacks |= bool(self._kept)
        self.shown = self.parameters.names + [name for kept in shown for name in kept.names]
        self.unshown = [name for kept in unshown for name in kept.names]
        self.size = x.shape[1]

        given = self._at_start(*self.start(PROBES, generator))
        first, second = (self("f", _some(given)).nan_to_num() for _ in range(2))
        self.repeatable = torch.equal(first, second)
        for method in methods:
            try:
                self(method, _some(given, slice(7)))
            except ConfigError as error:
                raise ConfigError(
                    f"{error}. It works only on the batch that start last drew, but methods are "
                    "called on any rows. Declare what differs between episodes, as in "
                    f"parameter_bounds = {{'goal': (0, 1)}}, and read it as `p.goal` in "
                    f"{method}(self, {', '.join(_ARGUMENTS[method][0])}, p)"
                ) from error

    def find_slips(self, samples: Given) -> None:
        """On `SAMPLES` rows, which vary as starts alone may not."""

        def values(method: str, rows: np.ndarray) -> Tensor:
            return self(method, _some(samples, rows))

        with undisturbed_generators():
            for name in self._of_states:
                with suppress(ConfigError):
                    self.methods[name].watched(samples, DOUBLE)
                require_separate_rows(self._system, self.methods[name].name, partial(values, name))

    def _reads(self, kept: Kept, method: str, given: Given) -> bool:
        value = getattr(kept.user, kept.attribute)
        setattr(kept.user, kept.attribute, object())
        try:
            self(method, given)
        except ConfigError:
            return True
        finally:
            setattr(kept.user, kept.attribute, value)
        return False
