"""The facts of a problem, read from its built system."""

import numpy as np

from epi_lightning._problem import Problem
from epi_lightning.systems.core._episodes import Episodes
from epi_lightning.systems.core._system import System


def _numbered(symbol: str, count: int) -> tuple[str, ...]:
    return tuple(f"{symbol}[{index}]" for index in range(count))


def state_names(system: System, size: int) -> tuple[str, ...]:
    return system.state_names or _numbered("x", size)


def constraint_names(system: System) -> tuple[str, ...]:
    unnamed = _numbered("c", system.constraints) if system.constraints > 1 else ("c",)
    return system.constraint_names or unnamed


def problem_of(system: System) -> Problem:
    """The task as algorithms and checkpoints know it."""
    return system.as_learned(whole_problem(system))


def whole_problem(system: System) -> Problem:
    state, observation = Episodes(system, 1, np.random.default_rng(0)).sense()
    agents, controls = len(system.action_sizes), sum(system.action_sizes)
    known, config = system.known_terms(), system.config
    remembers = system.action_rates or system.held_controls > controls  # its last action
    return Problem(
        state_dim=state.shape[-1],
        observation_dim=observation.shape[-1],
        action_sizes=system.action_sizes,
        constraints=system.constraints,
        mean_dt=system.config.clock.mean_interval,
        differentiable_constraint=known.own_constraint is not None,
        steps=system.batch_steps,
        constraint_names=constraint_names(system),
        state_names=state_names(system, state.shape[-1]),
        control_names=system.control_names or _numbered("u", controls),
        control_low=system.control_low or (-1.0,) * controls,
        control_high=system.control_high or (1.0,) * controls,
        signals=system.signals.described if system.signals else (),
        origin=system.origin,
        control_levels=system.control_levels,
        observation_sizes=system.observation_sizes or (observation.shape[-1],) * agents,
        contacts=system.contacts or bool(getattr(config, "contacts", None)),
        finite_horizon=system.finite_horizon,
        offers_dynamics=known.dynamics is not None,
        offers_cost=known.cost is not None,
        free_ends=system.free_ends,
        installed=system.noisy_sensors
        or not (config.has_ideal_actuators and config.clock.announced),
        announced=system.config.clock.announced,
        held_controls=system.held_controls,
        first_action=system.first_action if remembers else (),
        action_rates=system.action_rates,
        final_constraints=system.final_constraints,
        sensor_noise=system.sensor_noise,
        initial_action=system.first_action if system.declares_initial_control else (),
        kind=system.kind,
        disturbed=system.disturbed or config.noise.variance > 0,
        endless=config.clock.endless,
        guarded=bool(config.guard),
    )
