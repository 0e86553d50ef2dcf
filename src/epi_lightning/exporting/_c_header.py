"""The header of a C export: its functions, and the order and names of their arguments."""

import json
import re
import textwrap
from collections.abc import Iterator

import numpy as np

from epi_lightning.exporting._interface import Control, Interface, RememberedControl
from epi_lightning.exporting._monitor import Monitor
from epi_lightning.formats._exports import C_MARK

_RANGES = {
    "training": "A range is from the least to the greatest value that training visited, at a "
    "start or with every constraint kept.",
    "monitor": "The checkpoint holds no ranges. These are from the least to the greatest value "
    "that the policy visited in the monitor's fresh episodes.",
    None: "The checkpoint holds no ranges, so there is no test of them. Its names of observations "
    "are true near the starts, and were not checked elsewhere. export --monitor mends both.",
}


def c_prefix(stem: str) -> str:
    """A file's name as the start of C identifiers."""
    word = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")
    return word if word[:1].isalpha() else f"policy_{word}".rstrip("_")


def literal(value: float) -> str:
    """The shortest digits that give the same float32."""
    return np.format_float_scientific(np.float32(value), trim="0", exp_digits=1) + "f"


def _inert(text: str) -> str:
    """With JSON's escapes for all that could end a comment, begin one, or be a trigraph."""
    body = "".join(it if it.isprintable() else json.dumps(it)[1:-1] for it in text)
    return re.sub(r"(?<=/)\*|(?<=\*)/|(?<=\?)\?", lambda it: f"\\u{ord(it[0]):04x}", body)


def quoted(text: str) -> str:
    return _inert(json.dumps(text, ensure_ascii=False))


def act_signature(prefix: str, output: str, remembers: bool) -> str:
    arguments = f"const float *observation, float dt, float *{output}"
    if not remembers:
        return f"int {prefix}_{output}({arguments})"
    return (
        f"int {prefix}_step{'_action' * (output == 'action')}({prefix}_state *state, {arguments})"
    )


def reset_signature(prefix: str) -> str:
    return f"void {prefix}_reset({prefix}_state *state)"


def reset_from_signature(prefix: str) -> str:
    return f"int {prefix}_reset_from({prefix}_state *state, const float *acting)"


def guard_signature(prefix: str, remembers: bool) -> str:
    state = f"{prefix}_state *state, " * remembers
    return (
        f"int {prefix}_guard(\n    {state}const float *observation, float dt,\n"
        "    const float *proposed, float *control, int *stepped_in, float *constraint_value)"
    )


def range_signature(prefix: str) -> str:
    return f"int {prefix}_in_range(const float *observation, float dt)"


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
    return [" *", *textwrap.wrap(_inert(text), 92, initial_indent=" * ", subsequent_indent=" * ")]


def _comment(text: str) -> str:
    return "\n".join(textwrap.wrap(text, 92, initial_indent="/* ", subsequent_indent=" * ")) + " */"


def _span(low: float, high: float) -> str:
    return f"{low:.9g}" if low == high else f"from {low:.9g} to {high:.9g}"


def _control(it: Control) -> str:
    words = f"{quoted(it.name)}, from {it.low:.9g} to {it.high:.9g}"
    if it.levels:
        words = f"{quoted(it.name)}, one of {', '.join(f'{level:.9g}' for level in it.levels)}"
    if isinstance(it, RememberedControl):
        words += f", taken to be {it.initial:.9g} before the first step"
        for verb, rate in (("falls", it.fastest_fall), ("rises", it.fastest_rise)):
            words += "" if rate is None else f", {verb} by at most {rate:.9g} a second"
    return words


def _safety(interface: Interface) -> Iterator[str]:
    yield from _paragraph(" ".join(interface.safety))
    if interface.certificate:
        yield from _paragraph("The certificate, with each value in JSON:")
        for key, value in interface.certificate.items():
            yield f" *   {quoted(key)}: {_inert(json.dumps(value, ensure_ascii=False))}"


def _training(interface: Interface) -> Iterator[str]:
    installed, mean = interface.installation, f"{interface.mean_dt:.9g}"
    meaning = (
        "for which the controls will be held: the COMING interval."
        if installed.announced
        else "since the last decision: the interval that has JUST ENDED. At the first decision "
        f"none has, so pass the mean one, {mean}."
    )
    yield from _paragraph(
        f"Observations are raw, in the task's units. `dt` is the time in seconds {meaning}"
    )
    for name, every in interface.previews.items():
        yield from _paragraph(
            f"{quoted(name)} is the present sample of a series that has one every {every:.9g} s. "
            f"{quoted(f'{name}+1')} is the forecast of the next sample, and so on."
        )
    yield from _paragraph("It was trained for this installation:")
    yield f" *   delay of controls    {_span(*installed.delay)} s"
    yield f" *   gain of actuators    {_span(*installed.actuator_gain)}"
    noises = [f"{quoted(name)}, deviation {it:.9g}" for name, it in installed.sensor_noise.items()]
    for noise in noises or ["none"]:
        yield f" *   sensor noise         {noise}"
    length = f"episodes of {interface.duration:.6g} s on average"
    yield f" *   running time         {'endless' if installed.endless else length}"
    yield f" *   dt                   {_span(*interface.dt_range)} s, {mean} on average"
    yield from _paragraph(_RANGES[interface.ranges_from])


def _policy_functions(prefix: str, remembers: bool, guarded: str | None) -> list[tuple[str, str]]:
    returns = (
        "The controls in their own units. Returns 0, or 1 if an input or the result is not finite "
        "or dt is negative: do not apply the output then."
    )
    same = "The same, with each control's range as -1 to 1."
    state = []
    if remembers:
        returns = f"One decision. {returns} The state is then left as it was."
        same += " Call one or the other, once for each decision."
        kept = "All that the policy remembers. Keep one for each plant."
        reset = "Call it before the first step, and whenever the policy takes over again."
        struct = f"typedef struct {{ float memory[{prefix.upper()}_MEMORY]; }} {prefix}_state"
        in_mid_run = (
            "The same, where these controls are acting already, in their own units. Returns 1, "
            "after a plain reset, if one is not finite."
        )
        state = [(kept, struct), (reset, reset_signature(prefix))]
        state.append((in_mid_run, reset_from_signature(prefix)))
    if guarded:
        filters = (
            "Call it at every decision, with the controls that your controller proposes, in their "
            "own units. While they are safe `control` is a copy of them, and `stepped_in` is 0. "
            "Otherwise, or if one is not finite, they move towards a fallback's, and "
            "`stepped_in` is 1: tell your controller, so that it does not wind up. Unless it is "
            "NULL, `constraint_value` gets the worst c that the proposal would lead to. Returns 0, "
            "or 1 if an observation is not finite or dt is negative: nothing is written then."
        )
        return [*state, (filters, guard_signature(prefix, remembers))]
    control, action = (act_signature(prefix, it, remembers) for it in ("control", "action"))
    return [*state, (returns, control), (same, action)]


def _monitor_functions(prefix: str, monitor: Monitor) -> list[tuple[str, str]]:
    text = "Returns 1 if the observation or dt is outside what training saw, else 0. " + (
        "It gives no constraint value."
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
    return [(text, monitor_signature(prefix, monitor)), (departure, departure_signature(prefix))]


def c_header(prefix: str, interface: Interface, monitor: Monitor | None) -> str:
    verb = "trained" if interface.ranges_from == "training" else "visited"
    observations = [
        f"agent {agent.index}: {quoted(name) if name else f'entry {index} of what it observes'}"
        + (", {} from {:.9g} to {:.9g}".format(verb, *agent.ranges[index]) if agent.ranges else "")
        for agent in interface.agents
        for index, name in enumerate(agent.observations)
    ]
    controls = [
        f"agent {agent.index}: {_control(it)}"
        for agent in interface.agents
        for it in agent.controls
    ]
    macros: dict[str, object] = {"OBSERVATIONS": len(observations), "CONTROLS": len(controls)}
    macros["CERTIFIED"] = int(bool(interface.certificate) and not interface.unsafe)
    if interface.memory_size:
        macros["MEMORY"] = interface.memory_size * len(interface.agents)
    if not interface.installation.announced:
        macros["FIRST_DT"] = literal(interface.mean_dt)
    lines = [
        f"{C_MARK} C99: no allocation, no global state, and only <math.h>.",
        *_safety(interface),
        *_training(interface),
        *_rows("observation", observations),
        *_rows("control", controls),
    ]
    functions = _policy_functions(prefix, bool(interface.memory_size), interface.guards)
    if interface.guards:
        macros["CONSTRAINTS"] = len(interface.constraints)
        lines += _rows("constraint_value", list(map(quoted, interface.constraints)))
    if interface.ranges_from:
        within = "Returns 1 if dt and every observation lie within their ranges above, else 0."
        functions.append((within, range_signature(prefix)))
    if monitor is not None:
        functions += _monitor_functions(prefix, monitor)
        if monitor.unobserved:
            macros["UNOBSERVED"] = len(monitor.unobserved)
            lines += _paragraph("The monitor also needs these states, which are not observed:")
            lines += _rows("unobserved", [quoted(interface.states[i]) for i in monitor.unobserved])
        if monitor.value is not None:
            macros["CONSTRAINTS"] = len(interface.constraints)
            macros["WARNING_LEVELS"] = f"{{{', '.join(map(literal, monitor.warning_levels))}}}"
            lines += _rows("constraint_value", list(map(quoted, interface.constraints)))
    upper = prefix.upper()
    return "\n".join(
        [
            *lines,
            " */",
            f"#ifndef EPI_{upper}_H\n#define EPI_{upper}_H\n",
            *(f"#define {upper}_{name} {value}" for name, value in macros.items()),
            '\n#ifdef __cplusplus\nextern "C" {\n#endif\n',
            "\n\n".join(f"{_comment(text)}\n{declared};" for text, declared in functions),
            "\n#ifdef __cplusplus\n}\n#endif\n\n#endif\n",
        ]
    )
