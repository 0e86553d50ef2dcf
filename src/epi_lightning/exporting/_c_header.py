"""The header of a C export: its functions, and the order and names of their arguments."""

import json
import re
from collections.abc import Iterator

import numpy as np

from epi_lightning.exporting._interface import Interface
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


def monitor_signature(prefix: str, monitor: Monitor) -> str:
    arguments = ["const float *observation", "float dt"]
    arguments += ["const float *unobserved"] * bool(monitor.unobserved)
    arguments += ["float *constraint_value"] * (monitor.value is not None)
    return f"int {prefix}_monitor({', '.join(arguments)})"


def _rows(array: str, texts: list[str]) -> Iterator[str]:
    yield " *"
    for index, text in enumerate(texts):
        yield f" *   {f'{array}[{index}]':<20} {text}"


def c_header(prefix: str, interface: Interface, monitor: Monitor | None) -> str:
    observations = [
        f"agent {agent.index}: {quoted(name) if name else f'entry {index} of what it observes'}"
        + ", trained from {:.9g} to {:.9g}".format(*agent.ranges[index])
        for agent in interface.agents
        for index, name in enumerate(agent.observations)
    ]
    controls = [
        f"agent {agent.index}: {quoted(it.name)}, from {it.low:.9g} to {it.high:.9g}"
        for agent in interface.agents
        for it in agent.controls
    ]
    macros: dict[str, object] = {"OBSERVATIONS": len(observations), "CONTROLS": len(controls)}
    lines = [
        f"{MARK} C99: no allocation, no state, and only <math.h>.",
        " *",
        " * Observations are raw, in the task's units. `dt` is the time in seconds for which the",
        f" * controls will be held. In training it was {interface.mean_dt:.9g} on average,",
        " * and from {:.9g} to {:.9g}.".format(*interface.dt_range),
        f" * Episodes lasted up to {interface.duration:.9g} s: a later time t is untrained.",
        " * Any other trained range is an estimate: the mean and three deviations each way.",
        *_rows("observation", observations),
        *_rows("control", controls),
    ]
    functions = [
        "/* The controls in their own units. Returns 0, or 1 if an input or the result is not",
        " * finite or dt is negative: do not apply the output then. */",
        act_signature(prefix, "control") + ";",
        "",
        "/* The same, with each control's range as -1 to 1. */",
        act_signature(prefix, "action") + ";",
    ]
    if monitor is not None:
        functions += [
            "",
            "/* Returns 1 if the observation or dt is outside what training saw, else 0.",
        ]
        if monitor.value is None:
            functions += [" * This algorithm has no constraint critic. */"]
        else:
            functions += [
                " * A constraint value above 0 predicts a violation. Above its warning level it",
                " * is unusual for this policy, which is the earlier sign. */",
            ]
            if monitor.unobserved:
                macros["UNOBSERVED"] = len(monitor.unobserved)
                lines += [" *", " * The monitor also needs these states, which are not observed:"]
                lines += _rows(
                    "unobserved", [quoted(interface.states[i]) for i in monitor.unobserved]
                )
            macros["CONSTRAINTS"] = len(interface.constraints)
            macros["WARNING_LEVELS"] = f"{{{', '.join(map(literal, monitor.warning_levels))}}}"
            lines += _rows("constraint_value", list(map(quoted, interface.constraints)))
        functions += [monitor_signature(prefix, monitor) + ";"]
    upper = prefix.upper()
    return "\n".join(
        [
            *lines,
            " */",
            f"#ifndef EPI_{upper}_H\n#define EPI_{upper}_H\n",
            *(f"#define {upper}_{name} {value}" for name, value in macros.items()),
            '\n#ifdef __cplusplus\nextern "C" {\n#endif\n',
            *functions,
            "\n#ifdef __cplusplus\n}\n#endif\n\n#endif\n",
        ]
    )
