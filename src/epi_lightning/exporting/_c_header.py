"""The header of a C export: its functions, and the order and names of their arguments."""

import json
import re
import textwrap
from collections.abc import Iterator

import numpy as np

from epi_lightning.exporting._interface import Control, Interface, RememberedControl
from epi_lightning.exporting._monitor import Monitor

MARK = "/* Written by epi-lightning."


def c_prefix(stem: str) -> str:
    """A file's name as the start of C identifiers."""
    word = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")
    return word if word[:1].isalpha() else f"policy_{word}".rstrip("_")


def literal(value: float) -> str:
    """The shortest digits that give the same float32."""
    return np.format_float_scientific(np.float32(value), trim="0", exp_digits=1) + "f"


def quoted(text: str) -> str:
    """A JSON string that can neither end a comment, begin one, nor hold a trigraph."""
    body = "".join(json.dumps(it, ensure_ascii=not it.isprintable())[1:-1] for it in text)
    return (
        '"' + re.sub(r"(?<=/)\*|(?<=\*)/|(?<=\?)\?", lambda it: f"\\u{ord(it[0]):04x}", body) + '"'
    )


def act_signature(prefix: str, output: str) -> str:
    return f"int {prefix}_{output}(const float *observation, float dt, float *{output})"


def reset_signature(prefix: str) -> str:
    return f"void {prefix}_reset({prefix}_state *state)"


def step_signature(prefix: str, output: str) -> str:
    name = f"{prefix}_step" + "_action" * (output == "action")
    return f"int {name}({prefix}_state *state, const float *observation, float dt, float *{output})"


def monitor_signature(prefix: str, monitor: Monitor) -> str:
    arguments = ["const float *observation", "float dt"]
    arguments += ["const float *unobserved"] * bool(monitor.unobserved)
    arguments += ["float *constraint_value"] * (monitor.value is not None)
    return f"int {prefix}_monitor({', '.join(arguments)})"


def departure_signature(prefix: str) -> str:
    return (
        f"int {prefix}_departure(\n"
        "    const float *last_observation, const float *earlier_control,\n"
        "    const float *last_control, float elapsed, const float *observation, float *departure)"
    )


def _rows(array: str, texts: list[str]) -> Iterator[str]:
    yield " *"
    for index, text in enumerate(texts):
        yield f" *   {f'{array}[{index}]':<20} {text}"


def _paragraph(text: str) -> list[str]:
    return [" *", *textwrap.wrap(text, 92, initial_indent=" * ", subsequent_indent=" * ")]


def _comment(text: str) -> str:
    return "\n".join(textwrap.wrap(text, 92, initial_indent="/* ", subsequent_indent=" * ")) + " */"


def _span(low: float, high: float) -> str:
    return f"{low:.9g}" if low == high else f"from {low:.9g} to {high:.9g}"


def _control(it: Control) -> str:
    words = f"{quoted(it.name)}, from {it.low:.9g} to {it.high:.9g}"
    if isinstance(it, RememberedControl):
        words += f", taken to be {it.initial:.9g} before the first step"
        for verb, rate in (("falls", it.fastest_fall), ("rises", it.fastest_rise)):
            words += "" if rate is None else f", {verb} by at most {rate:.9g} a second"
    return words


def _training(interface: Interface) -> Iterator[str]:
    installed, mean = interface.installation, f"{interface.mean_dt:.9g}"
    meaning = (
        "for which the controls will be held: the COMING interval."
        if installed.announced
        else "since the last decision: the interval that has JUST ENDED. At the first decision "
        f"none has, so pass the mean one, {mean}."
    )
    yield from _paragraph(
        f"Observations are raw, in the task's units. `dt` is the time in seconds {meaning} "
        f"In training it was {mean} on average, and {_span(*interface.dt_range)}."
    )
    yield from _paragraph("It was trained for this installation:")
    yield f" *   delay of controls    {_span(*installed.delay)} s"
    yield f" *   gain of actuators    {_span(*installed.actuator_gain)}"
    noises = [f"{quoted(name)}, deviation {it:.9g}" for name, it in installed.sensor_noise.items()]
    for noise in noises or ["none"]:
        yield f" *   sensor noise         {noise}"
    length = f"episodes of up to {interface.duration:.9g} s: a later time t is untrained"
    yield f" *   running time         {'endless' if installed.endless else length}"
    yield from _paragraph(
        "Any other trained range is an estimate: the mean and three deviations each way."
    )


def _policy_functions(prefix: str, remembers: bool) -> list[str]:
    returns = (
        "The controls in their own units. Returns 0, or 1 if an input or the result is not finite "
        "or dt is negative: do not apply the output then."
    )
    same = "The same, with each control's range as -1 to 1."
    if not remembers:
        return [
            f"{_comment(returns)}\n{act_signature(prefix, 'control')};",
            f"{_comment(same)}\n{act_signature(prefix, 'action')};",
        ]
    kept = "All that the policy remembers. Keep one for each plant."
    reset = "Call it before the first step, and whenever the policy takes over again."
    step = f"One decision. {returns} The state is then left as it was."
    same += " Call one or the other, once for each decision."
    return [
        f"{_comment(kept)}\n"
        f"typedef struct {{ float memory[{prefix.upper()}_MEMORY]; }} {prefix}_state;",
        f"{_comment(reset)}\n{reset_signature(prefix)};",
        f"{_comment(step)}\n{step_signature(prefix, 'control')};",
        f"{_comment(same)}\n{step_signature(prefix, 'action')};",
    ]


def _monitor_functions(prefix: str, monitor: Monitor) -> list[str]:
    text = "Returns 1 if the observation or dt is outside what training saw, else 0. " + (
        "This algorithm has no constraint critic."
        if monitor.value is None
        else "A constraint value estimates the greatest c to come. Raise the alarm above its "
        "warning level, which few safe episodes pass."
    )
    when = "at each decision but the first" + (
        ", and between decisions if you can" if monitor.reads_between else ", and not between them"
    )
    departure = (
        "Returns 1 if `observation` is not what the model predicts, or an input is not finite, "
        f"else 0. Call it {when}. The last decision was `elapsed` seconds ago: it saw "
        "`last_observation`, and sent `last_control` in place of `earlier_control`, both in their "
        "own units. For the first decision, give its control as both. `departure` gets the miss "
        "of each observation, in a unit in which -1 to 1 is ordinary."
    )
    return [
        f"{_comment(text)}\n{monitor_signature(prefix, monitor)};",
        f"{_comment(departure)}\n{departure_signature(prefix)};",
    ]


def _levels(values: list[float]) -> str:
    return f"{{{', '.join(map(literal, values))}}}"


def c_header(prefix: str, interface: Interface, monitor: Monitor | None) -> str:
    observations = [
        f"agent {agent.index}: {quoted(name) if name else f'entry {index} of what it observes'}"
        + ", trained from {:.9g} to {:.9g}".format(*agent.ranges[index])
        for agent in interface.agents
        for index, name in enumerate(agent.observations)
    ]
    controls = [
        f"agent {agent.index}: {_control(it)}"
        for agent in interface.agents
        for it in agent.controls
    ]
    macros: dict[str, object] = {"OBSERVATIONS": len(observations), "CONTROLS": len(controls)}
    if interface.memory_size:
        macros["MEMORY"] = interface.memory_size * len(interface.agents)
    if not interface.installation.announced:
        macros["FIRST_DT"] = literal(interface.mean_dt)
    lines = [
        f"{MARK} C99: no allocation, no global state, and only <math.h>.",
        *_training(interface),
        *_rows("observation", observations),
        *_rows("control", controls),
    ]
    functions = _policy_functions(prefix, bool(interface.memory_size))
    if monitor is not None:
        functions += _monitor_functions(prefix, monitor)
        if monitor.unobserved:
            macros["UNOBSERVED"] = len(monitor.unobserved)
            lines += _paragraph("The monitor also needs these states, which are not observed:")
            lines += _rows("unobserved", [quoted(interface.states[i]) for i in monitor.unobserved])
        if monitor.value is not None:
            macros["CONSTRAINTS"] = len(interface.constraints)
            macros["WARNING_LEVELS"] = _levels(monitor.warning_levels)
            lines += _rows("constraint_value", list(map(quoted, interface.constraints)))
    upper = prefix.upper()
    return "\n".join(
        [
            *lines,
            " */",
            f"#ifndef EPI_{upper}_H\n#define EPI_{upper}_H\n",
            *(f"#define {upper}_{name} {value}" for name, value in macros.items()),
            '\n#ifdef __cplusplus\nextern "C" {\n#endif\n',
            "\n\n".join(functions),
            "\n#ifdef __cplusplus\n}\n#endif\n\n#endif\n",
        ]
    )
