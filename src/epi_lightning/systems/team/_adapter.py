"""A user's `TeamSystem` as a task."""

import copy
import math
from dataclasses import replace
from numbers import Integral, Real

import numpy as np
import torch
from torch import Tensor

from epi_lightning._errors import ConfigError
from epi_lightning._numerics import runge_kutta_step
from epi_lightning._spec import KnownTerms, TeamSpec
from epi_lightning.config.plugins._classes import describe
from epi_lightning.config.schema._teams import UserTeamConfig
from epi_lightning.systems.core._clocks import mean_interval
from epi_lightning.systems.team._neighbours import place_in_turn
from epi_lightning.systems.team._public import TeamSystem, columns
from epi_lightning.systems.team._task import Team
from epi_lightning.systems.user._declarations import ranges

_PROBES = 23  # rows: no likely size of a state
_CLEAR_START = 0.25  # of the way from contact to the sensing radius, in c


class UserTeam(Team):
    config: UserTeamConfig

    def __init__(self, config: UserTeamConfig, user: TeamSystem) -> None:
        self.user, self._name = user, type(user).__name__
        self._precision: dict[str, torch.dtype] = {}
        reach, dimensions = getattr(user, "sensing_radius", None), user.dimensions
        if not (isinstance(reach, Real) and 0 < float(reach) < math.inf):
            raise ConfigError(f"{self._name}.sensing_radius must be above 0, not {reach!r}")
        if not (isinstance(dimensions, Integral) and dimensions > 0):
            raise ConfigError(f"{self._name}.dimensions must be 1 or more, not {dimensions!r}")
        self._read_controls()
        x = self._starts(_PROBES, (config.agents / config.density) ** (1 / dimensions), 0)
        size = x.shape[1]
        if size < dimensions:
            raise ConfigError(f"{self._name}.start gives fewer numbers than a position has")
        self.body_names = self._names("state_names", "x", size)
        away = x + float(reach) * torch.eye(size)[0]
        slot_size = 1 + dimensions + self._probe_methods(x, away)
        self.nothing_near = float(self.overlap(x, away).max())
        if not self.nothing_near < 0:
            raise ConfigError(
                f"{self._name}.c is {self.nothing_near:.3g} for two agents a sensing_radius apart. "
                "It must be negative when safe, and agents must see each other before they touch"
            )
        self.grid_spacing = config.max_step or mean_interval(config.clock) / 2
        team = TeamSpec(size, int(dimensions), config.slots, slot_size, float(reach), sized=False)
        super().__init__(config, team)

    def _read_controls(self) -> None:
        label, given = f"{self._name}.control_bounds", getattr(self.user, "control_bounds", None)
        bounds = ranges(label, given)
        if not (bounds[:, 0] < bounds[:, 1]).all():
            raise ConfigError(f"{label} must hold a (low, high) for each control, not {given!r}")
        self._low, self._high = torch.from_numpy(bounds).T
        names = self._names("control_names", "u", len(bounds))
        self.one_agents_controls = tuple(zip(names, *bounds.T.tolist(), strict=True))

    def _names(self, member: str, symbol: str, count: int) -> tuple[str, ...]:
        names = getattr(self.user, member, None) or [f"{symbol}{i}" for i in range(count)]
        if isinstance(names, str) or len(names) != count:
            raise ConfigError(f"{self._name}.{member} must list {count} names, not {names!r}")
        return tuple(map(str, names))

    def _run(self, method: str, *arguments: object) -> Tensor:
        try:
            return columns(getattr(self.user, method)(*arguments))
        except Exception as error:
            raise ConfigError(f"{self._name}.{method} failed: {describe(error)}") from error

    def _call(self, method: str, *arguments: Tensor) -> Tensor:
        """With any leading axes. The user's code gets copies, which it may write to."""
        first = arguments[0]
        dtype = self._precision.get(method, first.dtype)
        result = self._run(method, *(it.flatten(0, -2).to(dtype, copy=True) for it in arguments))
        return result.to(first.dtype).reshape(*first.shape[:-1], *result.shape[1:])

    def _probe(self, method: str, shape: tuple[int | None, ...], *arguments: Tensor) -> Tensor:
        """Checks a method's shape, and notes if its own constants allow only one precision."""
        results, problems = {}, []
        for dtype in (torch.float32, torch.float64):
            try:
                results[dtype] = self._run(method, *(it.to(dtype, copy=True) for it in arguments))
            except ConfigError as error:
                problems.append(error)
        if not results:
            raise problems[0]
        dtype, result = results.popitem()
        self._precision |= {method: dtype} if problems else {}
        wanted = (_PROBES, *shape)
        sizes = zip(result.shape, wanted, strict=False)
        if result.ndim != len(wanted) or any(want not in (None, got) for got, want in sizes):
            written = ", ".join(["n", *(str(size or "any") for size in shape)])
            raise ConfigError(
                f"{self._name}.{method} must give the shape [{written}], "
                f"but gave {list(result.shape)} for n = {_PROBES}"
            )
        return result

    def _is_differentiable(self, method: str, *arguments: Tensor) -> bool:
        try:
            with torch.inference_mode(False), torch.enable_grad():
                result = self._call(method, *(it.clone().requires_grad_() for it in arguments))
        except ConfigError:
            return False
        return result.requires_grad or not result.numel()

    def _probe_methods(self, x: Tensor, y: Tensor) -> int:
        """The size of what `observe_neighbour` gives."""
        u = self._controls(x.new_zeros(len(x), len(self._low)))
        self._probe("f", (x.shape[1],), x, u)
        self._probe("l", (), x, u)
        self._probe("c", (), x, y)
        self._probe("observe", (None,), x)
        for method, arguments in (("apart", (x, y)), ("reached", (x,))):
            if hasattr(self.user, method):
                self._probe(method, (), *arguments)
        seen = self._probe("observe_neighbour", (None,), x, y)
        if not self._is_differentiable("c", x, y):
            raise ConfigError(f"{self._name}.c must be written in differentiable torch operations")
        for method, arguments in (("observe", (x,)), ("observe_neighbour", (x, y))):
            self._call(method, *(it.clone().requires_grad_() for it in arguments))
        self._offers_cost = self._is_differentiable("l", x, u)
        return seen.shape[1]

    def _starts(self, count: int, side: float, seed: int) -> Tensor:
        x = self._run("start", count, side, torch.Generator().manual_seed(seed)).double()
        if x.ndim != 2 or len(x) != count:
            raise ConfigError(
                f"{self._name}.start must give the shape [n, state], "
                f"but gave {list(x.shape)} for n = {count}"
            )
        if not x.isfinite().all():
            raise ConfigError(f"{self._name}.start gave a state that is not finite")
        return x.detach()

    def _controls(self, action: Tensor) -> Tensor:
        return torch.lerp(self._low.to(action), self._high.to(action), (action + 1) / 2)

    def for_training(self) -> "UserTeam":
        crowded = copy.copy(self)
        Team.__init__(crowded, self.training_config(), self.team)
        return crowded

    def known_terms(self) -> KnownTerms:
        known = super().known_terms()
        return known if self._offers_cost else replace(known, cost=None)

    def _are_apart(self, x: Tensor, y: Tensor) -> Tensor:
        if hasattr(self.user, "apart"):
            return self._call("apart", x, y).bool()
        return (
            torch.maximum(self.overlap(x, y), self.overlap(y, x)) < _CLEAR_START * self.nothing_near
        )

    @torch.no_grad()
    def layouts(self, episodes: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        seeds = np.random.default_rng(rng.integers(2**53))

        def draw(count: int) -> np.ndarray:
            return self._starts(count, self.side, int(seeds.integers(2**53))).numpy()

        def is_clear(rows: np.ndarray, candidates: np.ndarray, placed: np.ndarray) -> np.ndarray:
            if not placed.size:
                return np.ones(candidates.shape[:2], dtype=bool)
            pairs = torch.from_numpy(candidates)[:, :, None], torch.from_numpy(placed)[:, None]
            return self._are_apart(*torch.broadcast_tensors(*pairs)).all(-1).numpy()

        first = draw(episodes * self.agents).reshape(episodes, self.agents, -1)
        bodies, jammed = place_in_turn(first, draw, is_clear)
        return bodies.reshape(episodes, -1), jammed

    def noisy_columns(self) -> slice:
        return slice(-1)

    def bodies(self, physics: np.ndarray) -> np.ndarray:
        return physics[:, :-1].reshape(len(physics), self.agents, self.team.body_size)

    def move(
        self, physics: np.ndarray, action: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One classical Runge-Kutta step from each time to the next."""
        u, path = self._controls(torch.from_numpy(action)), [self.bodies(physics)]

        def rate(x: np.ndarray) -> np.ndarray:
            return self._call("f", torch.from_numpy(x), u).numpy()

        with np.errstate(over="ignore", invalid="ignore"):
            for h in np.diff(times, axis=0)[..., None, None]:
                path.append(runge_kutta_step(rate, path[-1], h))
        return np.stack(path), np.hstack([path[-1].reshape(len(physics), -1), physics[:, -1:]])

    def rate(self, body: Tensor, action: Tensor) -> Tensor:
        return self._call("f", body, self._controls(action))

    def cost(self, body: Tensor, action: Tensor) -> Tensor:
        return self._call("l", body, self._controls(action))

    def overlap(self, own: Tensor, other: Tensor) -> Tensor:
        return self._call("c", own, other) if own.numel() else own.sum(-1)

    def views(self, own: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
        each = own[..., None, :].expand_as(others)
        offset = (others - each)[..., : self.team.dimensions]
        slots = [torch.ones_like(offset[..., :1]), offset]
        slots.append(self._call("observe_neighbour", each, others))
        return self._call("observe", own), torch.cat(slots, -1)

    def arrived(self, body: Tensor) -> Tensor | None:
        return self._call("reached", body).bool() if hasattr(self.user, "reached") else None
