"""Which margins are thin, and the keys that would mend them."""

from typing import Any

from epi_lightning.systems.controllers._controller import InService
from epi_lightning.verification.trials._trials import Subject

# Faults that any device may have. A margin is thin if one no greater makes the policy violate.
_DELAY = 0.25  # of the mean interval
_GAIN_ERROR = 0.05
_SENSOR_NOISE = 0.05  # of each observation's deviation
_SLOWER = 1.1
_ROUNDING = 1 + 1e-9


def _thinness(margin: dict[str, Any], subject: Subject) -> tuple[str, str] | None:
    """The fault that the policy does not bear, and what to train with."""
    level, system, config = margin["violates_at"], subject.system, subject.system.config
    ordinary = _DELAY * subject.task.mean_dt
    if system.tick:
        ordinary = system.tick * max(1, round(ordinary / system.tick))
    middle, kind = sum(config.gain_range) / 2, subject.task.kind
    match margin["name"]:
        case "slower_clock" if level <= _SLOWER:
            return (
                f"its intervals are {level - 1:.1%} longer",
                "a task.clock that includes the device's longest intervals",
            )
        case "actuation_delay" if level <= ordinary * _ROUNDING:
            one = getattr(system, "lanes", 1) > 1
            value = f"{ordinary:.12g}" if kind == "environment" else f"{ordinary:.3g}"
            return (
                f"controls arrive {level:.3g} s late",
                f"the device's own delay, as in task.delay={value if one else f'[0,{value}]'}",
            )
        case "sensor_noise" if level <= _SENSOR_NOISE:
            if kind in ("ode", "discrete", "fmu"):
                remedy = f"{'a greater ' * system.noisy_sensors}sensor_noise in the system's class"
            else:
                remedy = "a wrapper that adds the noise" * (kind == "environment")
            further = " further" * system.noisy_sensors
            return f"its sensors have{further} noise of {level:.1%} of their spread", remedy
        case "actuator_gain" if level <= _GAIN_ERROR * _ROUNDING:
            span = f"[{max(0, middle - _GAIN_ERROR):.4g},{middle + _GAIN_ERROR:.4g}]"
            return (
                f"its actuators' gains are off by up to {level:.1%}",
                f"the device's own range, as in task.actuator_gain={span}",
            )
        case "unannounced_clock":
            return "it is not told the coming interval", "task.clock.announced=false"
        case "long_run":
            remedy = "more iterations" if subject.task.endless else "task.clock.endless=true"
            return f"it runs for {level:g} episodes' time", remedy
    return None


def with_advice(margin: dict[str, Any], subject: Subject) -> dict[str, Any]:
    """`advice` is empty unless it is thin. A policy that violates as it stands has no margin."""
    has_one = margin["tolerated"] is not None and margin["violates_at"] is not None
    if not (thin := has_one and _thinness(margin, subject)):
        return margin | {"advice": ""}
    fault, remedy = thin
    advice = f"A thin margin: the policy violates if {fault}."
    if isinstance(subject.policy, InService):
        return margin | {"advice": advice.replace("the policy", subject.policy.controller.label)}
    if subject.task.team and margin["name"] != "slower_clock":
        remedy = ""  # the keys cannot train like agents
    if remedy:
        algorithm = subject.checkpoint.config().algorithm
        hidden = margin["name"] in ("actuation_delay", "sensor_noise", "actuator_gain")
        memory = hidden and not getattr(algorithm, "memory", True)
        advice += f" Train with {remedy}{', and with algorithm.memory=true' * memory}."
    else:
        advice += " No key trains this task for that: tighten c to leave room for it."
    return margin | {"advice": advice}
