"""A policy and its monitor as C99, in the same float32 operations as their torch modules."""

import textwrap
from string import Template

import numpy as np
from numpy.typing import ArrayLike

from epi_lightning._errors import ConfigError
from epi_lightning.exporting._c_header import MARK, act_signature, literal, monitor_signature
from epi_lightning.exporting._interface import Agent, Interface
from epi_lightning.exporting._monitor import ConstraintValue, Monitor
from epi_lightning.networks._budget_policy import BudgetPolicy
from epi_lightning.networks._mlp import StackedMLP
from epi_lightning.networks._policy import _FEATURE_LIMIT, Policy, SquashedPolicy
from epi_lightning.networks._slots import GAP_SCALE, LEAST_SQUARE, TeamPolicy

_ACTIVATIONS = {"silu": "x[i] / (1.0f + expf(-x[i]))", "relu": "x[i] < 0.0f ? 0.0f : x[i]"}

_COMMON = Template("""\
#ifdef __cplusplus
#define EPI_RESTRICT __restrict
#else
#define EPI_RESTRICT restrict
#endif

static float clamp(float x, float low, float high) {
    return x < low ? low : x > high ? high : x;
}

static int all_finite(const float *x, int n) {
    for (int i = 0; i < n; ++i)
        if (!isfinite(x[i])) return 0;
    return 1;
}

static float interval_feature(float dt) {
    return 2.0f * sqrtf(dt / $mean_dt) - 2.0f;
}

/* y = x w + b, for w in rows of `outputs`. */
static void affine(const float *EPI_RESTRICT x, int inputs, const float *EPI_RESTRICT w,
                   const float *EPI_RESTRICT b, float *EPI_RESTRICT y, int outputs) {
    for (int j = 0; j < outputs; ++j) y[j] = 0.0f;
    for (int i = 0; i < inputs; ++i, w += outputs)
        for (int j = 0; j < outputs; ++j) y[j] += x[i] * w[j];
    for (int j = 0; j < outputs; ++j) y[j] += b[j];
}
""")

_BUDGET = Template("""\
/* The least budget z that the agent's own critic holds safe, by bisection. */
float low = 0.0f, high = 1.0f, danger[1];
x[$at] = -2.0f;
$danger(x, danger);
if (danger[0] + $margin <= 0.0f) high = low;
x[$at] = 4.0f * high - 2.0f;
$danger(x, danger);
if (danger[0] + $margin > 0.0f) low = high;
for (int i = 0; i < $iterations; ++i) {
    const float middle = (low + high) / 2.0f;
    x[$at] = 4.0f * middle - 2.0f;
    $danger(x, danger);
    if (danger[0] + $margin <= 0.0f) high = middle; else low = middle;
}
x[$at] = 4.0f * high - 2.0f;""")

_SLOTS = Template("""\
/* The own numbers come first in both: x is one slot's input, and total the head's. */
float x[$pair], total[$head] = {0.0f}, encoded[$width];
for (int i = 0; i < $own; ++i)
    x[i] = total[i] = clamp((observation[i] - $mean[i]) / $std[i], -$limit, $limit);
x[$own] = total[$own] = interval_feature(dt);
for (int k = 0; k < $slots; ++k) {
    const float *slot = observation + $own + k * $size;
    float *seen = x + $own + 1, square = $least;
    if (!(slot[0] > 0.0f)) continue;
    for (int i = 0; i < $size; ++i) seen[i] = clamp(slot[i] / $scale[i], -$limit, $limit);
    for (int i = 1; i <= $axes; ++i) square += (slot[i] / $reach) * (slot[i] / $reach);
    const float distance = sqrtf(square), gap = fminf(distance - $radius, 1.0f);
    for (int i = 0; i < $axes; ++i) seen[$size + i] = slot[1 + i] / $reach / distance;
    seen[$size + $axes] = $gap_scale * (gap - 0.5f);
    $encoder(x, encoded);
    $activation(encoded, $width);
    for (int i = 0; i < $width; ++i)
        total[$own + 1 + i] += (1.0f - gap) * (1.0f - gap) * encoded[i];
}
$actor(total, y);""")


def _each(count: int, statement: str) -> str:
    return f"for (int i = 0; i < {count}; ++i) {statement}"


class _Source:
    """Definitions, in the order in which C needs them."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self._activations: set[str] = set()

    def array(self, name: str, values: ArrayLike) -> str:
        flat = np.asarray(values, dtype=np.float32).ravel()
        rows = (", ".join(map(literal, flat[at : at + 6])) for at in range(0, len(flat), 6))
        body = ",\n    ".join(rows)
        self.parts.append(f"static const float {name}[{len(flat)}] = {{\n    {body}\n}};\n")
        return name

    def function(self, signature: str, *statements: str) -> None:
        body = textwrap.indent("\n".join(statements), "    ")
        self.parts.append(f"{signature} {{\n{body}\n}}\n")

    def affine(self, name: str, weight: ArrayLike, bias: ArrayLike, given: str, result: str) -> str:
        inputs, outputs = np.shape(weight)
        arrays = self.array(f"{name}_weight", weight), self.array(f"{name}_bias", bias)
        return f"affine({given}, {inputs}, {', '.join(arrays)}, {result}, {outputs});"

    def activation(self, name: str) -> str:
        if name not in self._activations:
            self._activations.add(name)
            loop = f"for (int i = 0; i < n; ++i) x[i] = {_ACTIVATIONS[name]};"
            self.function(f"static void {name}(float *x, int n)", loop)
        return name

    def network(self, name: str, network: StackedMLP, member: int, outputs: int) -> str:
        """One member of a stack, as far as its first `outputs`."""
        *hidden, (last_weight, last_bias) = network._weights()
        statements, given = [], "x"
        for index, (weight, bias) in enumerate(hidden):
            result, width = f"h{index}", weight.shape[-1]
            statements += [
                f"float {result}[{width}];",
                self.affine(f"{name}_{index}", weight[member], bias[member], given, result),
                f"{self.activation(network.activation)}({result}, {width});",
            ]
            given = result
        last = last_weight[member, :, :outputs], last_bias[member, :, :outputs]
        statements.append(self.affine(f"{name}_{len(hidden)}", *last, given, "y"))
        self.function(f"static void {name}(const float *x, float *y)", *statements)
        return name


def _like_agent(source: _Source, policy: TeamPolicy, controls: int) -> str:
    team, network, own = policy.team, policy.network, policy.own_size
    pair, width = network.encoder._weights()[0][0].shape[1], network.width
    scales = zip(("mean", "std", "scale"), policy.scales(), strict=True)
    reach = literal(team.sensing_radius)
    body = _SLOTS.substitute(
        {name: source.array(f"agent_{name}", values) for name, values in scales},
        pair=pair,
        head=own + 1 + width,
        width=width,
        own=own,
        limit=literal(_FEATURE_LIMIT),
        slots=team.slots,
        size=team.slot_size,
        axes=team.dimensions,
        reach=reach,
        radius=f"slot[0] / {reach}" if team.sized else "0.0f",
        least=literal(LEAST_SQUARE),
        gap_scale=literal(GAP_SCALE),
        encoder=source.network("agent_encoder", network.encoder, 0, width),
        activation=source.activation(network.activation),
        actor=source.network("agent_actor", network, 0, controls),
    )
    signature = "static void agent(const float *observation, float dt, float *y)"
    source.function(signature, body, _each(controls, "y[i] = clamp(y[i], -1.0f, 1.0f);"))
    return "agent"


def _agent(source: _Source, policy: Policy, agent: Agent) -> str:
    if isinstance(policy, TeamPolicy):
        return _like_agent(source, policy, len(agent.controls))
    name, seen, controls = f"agent{agent.index}", len(agent.observations), len(agent.controls)
    mean = source.array(f"{name}_mean", policy.normaliser.mean[agent.index])
    std = source.array(f"{name}_std", policy.normaliser.std[agent.index])
    width, limit = policy.normaliser.mean.shape[-1], literal(_FEATURE_LIMIT)
    statements = [
        f"float x[{width + 1 + isinstance(policy, BudgetPolicy)}] = {{0.0f}};",
        _each(seen, "x[i] = observation[i];"),
        _each(width, f"x[i] = clamp((x[i] - {mean}[i]) / {std}[i], -{limit}, {limit});"),
        f"x[{width}] = interval_feature(dt);",
    ]
    if isinstance(policy, BudgetPolicy) and policy.margin is None:
        statements.append(f"x[{width + 1}] = -2.0f;")
    elif isinstance(policy, BudgetPolicy) and policy.margin is not None:
        danger = source.network(f"{name}_danger", policy.danger, agent.index, 1)
        settings = {"margin": literal(policy.margin), "iterations": policy.iterations}
        statements.append(_BUDGET.substitute(settings, at=width + 1, danger=danger))
    actor = source.network(f"{name}_actor", policy.network, agent.index, controls)
    bounded = "tanhf(y[i])" if isinstance(policy, SquashedPolicy) else "clamp(y[i], -1.0f, 1.0f)"
    statements += [f"{actor}(x, y);", _each(controls, f"y[i] = {bounded};")]
    source.function(
        f"static void {name}(const float *observation, float dt, float *y)", *statements
    )
    return name


def _constraint_values(source: _Source, value: ConstraintValue, seen: int) -> list[str]:
    critics, (known, states) = value.critics, value.weights.shape
    mean = source.array("state_mean", critics.inputs.mean)
    std = source.array("state_std", critics.inputs.std)
    statements = [f"float known[{known}], state[{states}], value[1];"]
    statements.append(_each(seen, "known[i] = observation[i];"))
    statements += [_each(known - seen, f"known[{seen} + i] = unobserved[i];")] * (known > seen)
    statements += [
        source.affine("state", value.weights, value.offsets, "known", "state"),
        _each(states, f"state[i] = (state[i] - {mean}[i]) / {std}[i];"),
    ]
    scales = zip(critics.values.std.tolist(), critics.values.mean.tolist(), strict=True)
    for head, (scale, shift) in enumerate(scales):
        statements += [
            f"{source.network(f'critic{head}', critics.network, head, 1)}(state, value);",
            f"constraint_value[{head}] = value[0] * {literal(scale)} + {literal(shift)};",
        ]
    return statements


def _monitor(source: _Source, prefix: str, monitor: Monitor) -> None:
    region = monitor.region
    inputs, sides = region.directions.shape
    statements = _constraint_values(source, monitor.value, inputs - 1) if monitor.value else []
    if monitor.unobserved:
        statements.append(f"if (!all_finite(unobserved, {len(monitor.unobserved)})) return 1;")
    if monitor.value:
        heads = len(monitor.warning_levels)
        statements.append(f"if (!all_finite(constraint_value, {heads})) return 1;")
    mean = source.array("region_mean", region.mean)
    statements += [
        f"float x[{inputs}], y[{sides}];",
        _each(inputs - 1, f"x[i] = observation[i] - {mean}[i];"),
        f"x[{inputs - 1}] = interval_feature(dt) - {mean}[{inputs - 1}];",
        source.affine("region", region.directions, -region.centres, "x", "y"),
        _each(sides, "if (!(fabsf(y[i]) <= 1.0f)) return 1;"),
        "return 0;",
    ]
    source.function(monitor_signature(prefix, monitor), *statements)


def require_c_form(policy: Policy) -> None:
    if type(policy) not in (Policy, SquashedPolicy, BudgetPolicy, TeamPolicy):
        raise ConfigError(
            f"cannot write a {type(policy).__name__} as C: only the built-in policy classes "
            "have a C form. Export it to .onnx or .pt2."
        )


def c_source(
    prefix: str, header: str, policy: Policy, interface: Interface, monitor: Monitor | None
) -> str:
    source, calls, seen, done = _Source(), [], 0, 0
    for agent in interface.agents:
        calls.append(f"{_agent(source, policy, agent)}(observation + {seen}, dt, action + {done});")
        seen, done = seen + len(agent.observations), done + len(agent.controls)
    sound = f"isfinite(dt) && all_finite(observation, {seen}) && all_finite(action, {done})"
    source.function(act_signature(prefix, "action"), *calls, f"return !({sound});")
    controls = [control for agent in interface.agents for control in agent.controls]
    low = source.array("least", [control.low for control in controls])
    high = source.array("greatest", [control.high for control in controls])
    source.function(
        act_signature(prefix, "control"),
        f"const int status = {prefix}_action(observation, dt, control);",
        _each(done, "{"),
        f"    const float middle = ({low}[i] + {high}[i]) / 2.0f;",
        f"    const float reach = ({high}[i] - {low}[i]) / 2.0f;",
        f"    control[i] = clamp(middle + reach * control[i], {low}[i], {high}[i]);",
        "}",
        "return status;",
    )
    if monitor is not None:
        _monitor(source, prefix, monitor)
    top = f'{MARK} The header describes it. */\n#include "{header}"\n\n#include <math.h>\n'
    return "\n".join([top, _COMMON.substitute(mean_dt=literal(policy.mean_dt)), *source.parts])
