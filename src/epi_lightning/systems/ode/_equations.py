"""The methods of a user's `ODESystem`, each called with the arguments and dtype that it takes."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning.systems.ode._public import ODESystem
from epi_lightning.systems.user._adapter import PROBES, UserSystem
from epi_lightning.systems.user._declarations import ranges
from epi_lightning.systems.user._parameters import Kept, Parameters, uniform

_ARGUMENTS = {
    "start": ("n", "generator"),
    "f": ("x", "u"),
    "l": ("x", "u"),
    **dict.fromkeys(("c", "observe", "terminated", "succeeded", "final_cost"), ("x",)),
}
_OPTIONAL = {"t": "t", "time": "t", "p": "p", "params": "p", "parameters": "p"}
_SINGLE, _DOUBLE = torch.float32, torch.float64


def _signature(label: str, method: Callable, usual: tuple[str, ...]) -> list[tuple[str, str]]:
    """What each required argument is given, and its keyword if it must be passed by one."""
    try:
        arguments = inspect.signature(method).parameters.values()
    except (TypeError, ValueError):  # compiled code may have no signature
        return [(role, "") for role in usual]
    required = [
        it
        for it in arguments
        if it.default is it.empty and it.kind not in (it.VAR_POSITIONAL, it.VAR_KEYWORD)
    ]
    if len(required) <= len(usual):
        return [(role, "") for role in usual]
    if sum(it.name not in _OPTIONAL for it in required) != len(usual):
        raise ConfigError(
            f"{label} takes ({', '.join(it.name for it in required)}). It must take "
            f"({', '.join(usual)}), and may add `t` for the time and `p` for the parameters"
        )
    rest = iter(usual)
    return [
        (_OPTIONAL.get(it.name) or next(rest), it.name if it.kind is it.KEYWORD_ONLY else "")
        for it in required
    ]


class Equations:
    """`drawn` [n, ...] is an episode's parameters, then what `start` keeps on the object.

    The first `shown` of its columns belong to the state. The others are kept values that only the
    simulation reads, which the first release allowed and gave no place in the state.
    """

    def __init__(self, system: UserSystem) -> None:
        self._system, user = system, system.user
        methods = {name: getattr(user, name) for name in ("f", "l", "c")}
        for name in ("start", "observe", "terminated"):
            if getattr(getattr(user, name), "__func__", None) is not getattr(ODESystem, name):
                methods[name] = getattr(user, name)
        for name in ("succeeded", "final_cost"):
            if system.declared(name) is not None:
                methods[name] = getattr(user, name)
        self._signatures = {
            name: _signature(system.label(name), method, _ARGUMENTS[name])
            for name, method in methods.items()
        }
        self._roles = {name: dict(it).keys() for name, it in self._signatures.items()}
        self._with_keywords = {m for m, it in self._signatures.items() if any(dict(it).values())}
        self.timed = any("t" in roles for roles in self._roles.values())
        self._only: dict[str, torch.dtype] = {}  # for a method that accepts just one dtype
        self.single_precision: list[str] = []  # the methods that work in float32
        self.parameters, self._kept = Parameters(system), list[Kept]()
        self._start_bounds = self._read_start_bounds()
        self._probe()

    def __contains__(self, method: str) -> bool:
        return method in self._signatures

    def _read_start_bounds(self) -> np.ndarray | None:
        label = self._system.label
        if "start" in self:
            if "t" in self._roles["start"]:
                raise ConfigError(f"{label('start')} cannot take `t`: every episode starts at 0")
            return None
        if (bounds := self._system.declared("start_bounds")) is None:
            raise ConfigError(
                f"{label('start_bounds')} must give each component's (low, high) at the start, "
                "unless the class defines start(n, generator)"
            )
        return ranges(label("start_bounds"), bounds)

    def start(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """x and `drawn`, in float64."""
        parameters = self.parameters.draw(count, generator)
        if self._start_bounds is not None:
            return uniform(self._start_bounds, count, generator), parameters
        given = {"n": count, "generator": generator, "p": self.parameters.named(parameters)}
        x = self._system.components("start", count, self._run("start", given))
        x = self._system.shaped("start", x, (count, "state")).detach().double()
        return x, torch.cat([parameters, *(kept.read() for kept in self._kept)], -1)

    def _run(self, method: str, given: dict[str, Any]) -> Any:
        signature = self._signatures[method]
        if method not in self._with_keywords:
            return self._system.run(method, *[given[role] for role, _ in signature])
        keywords = {keyword: given[role] for role, keyword in signature if keyword}
        arguments = [given[role] for role, keyword in signature if not keyword]
        return self._system.run(method, *arguments, **keywords)

    def _run_in(
        self, dtype: torch.dtype, method: str, x: Tensor, u: Any, drawn: Any, t: Any
    ) -> Any:
        roles, given = self._roles[method], {"x": x, "u": u, "t": t}
        if dtype != x.dtype:
            given = {role: given[role].to(dtype) for role in roles if role != "p"}
        if "p" in roles:
            given["p"] = self.parameters.named(drawn.to(dtype))
        at = len(self.parameters.names)
        for kept in self._kept:
            if at < drawn.shape[1]:
                at += kept.write(drawn[:, at:].to(dtype))
        return self._run(method, given)

    def __call__(self, method: str, x: Tensor, u: Any, drawn: Any, t: Any) -> Tensor:
        """The method's result in its proper shape, in the float dtype that it chose."""
        dtype = self._only.get(method, x.dtype)
        try:
            result = self._run_in(dtype, method, x, u, drawn, t)
        except ConfigError as error:
            # A branch that the probe did not reach may hold a constant of the other dtype.
            try:
                other = _SINGLE if dtype == _DOUBLE else _DOUBLE
                result = self._run_in(other, method, x, u, drawn, t)
            except ConfigError:
                raise error from error.__cause__
        return self._shaped(method, result, x)

    def _shaped(self, method: str, result: Any, x: Tensor) -> Tensor:
        system, count = self._system, x.shape[0]
        if method == "f":
            if not isinstance(result, Tensor):
                result = system.components(method, count, result)
            if x.shape[1] == 1 and getattr(result, "shape", None) == (count,):
                result = result[:, None]
            return system.shaped(method, result, x.shape)
        if method == "c":
            return system.as_constraints(count, result)
        if method == "observe":
            return system.padded(count, result)
        return system.shaped(method, result, (count,), (count, 1)).reshape(count)

    def _probe(self) -> None:
        """Each method raises now, with its name, if it fails or returns the wrong shape."""
        system, user = self._system, self._system.user
        generator = torch.Generator().manual_seed(0)
        self.start(PROBES - 2, generator)
        earlier = Kept.sizes(user)
        x, drawn = self.start(PROBES, generator)
        middle = (np.array(system.control_low) + system.control_high) / 2
        u, t = torch.from_numpy(middle).repeat(PROBES, 1), x.new_zeros(PROBES)
        methods = [method for method in self._signatures if method != "start"]
        for method in methods:
            self._shaped(method, self._choose_dtype(method, x, u, drawn, t), x)

        readers = [
            (kept, {method for method in methods if self._reads(kept, method, x, u, drawn, t)})
            for kept in Kept.find(user, earlier, (PROBES - 2, PROBES))
        ]
        shown = [kept for kept, them in readers if them - {"f", "terminated"}]
        unshown = [kept for kept, them in readers if them and them <= {"f", "terminated"}]
        self._kept = shown + unshown
        self.shown = self.parameters.names + [name for kept in shown for name in kept.names]
        self.unshown = [name for kept in unshown for name in kept.names]
        self.size = x.shape[1]

        x, drawn = self.start(PROBES, generator)
        first, second = (self("f", x.clone(), u.clone(), drawn, t).nan_to_num() for _ in range(2))
        self.repeatable = torch.equal(first, second)
        for method in methods:
            try:
                self(method, x[:7], u[:7], drawn[:7], t[:7])
            except ConfigError as error:
                raise ConfigError(
                    f"{error}. It works only on the batch that start last drew, but methods are "
                    "called on any rows. Declare what differs between episodes, as in "
                    f"parameter_bounds = {{'goal': (0, 1)}}, and read it as `p.goal` in "
                    f"{method}(self, {', '.join(_ARGUMENTS[method])}, p)"
                ) from error

    def _choose_dtype(self, method: str, x: Tensor, *rest: Tensor) -> Any:
        results, errors = {}, []
        for dtype in (_DOUBLE, _SINGLE):
            try:
                results[dtype] = self._run_in(dtype, method, x.clone(), *rest)
            except ConfigError as error:
                errors.append(error)
        if not results:
            raise errors[-1]
        if errors:
            (self._only[method],) = results
        result = next(iter(results.values()))
        if method in ("f", "c") and self._shaped(method, result, x).dtype == _SINGLE:
            self.single_precision.append(method)
        return result

    def _reads(self, kept: Kept, method: str, *arguments: Tensor) -> bool:
        value = getattr(kept.user, kept.attribute)
        setattr(kept.user, kept.attribute, object())
        try:
            self(method, *arguments)
        except ConfigError:
            return True
        finally:
            setattr(kept.user, kept.attribute, value)
        return False
