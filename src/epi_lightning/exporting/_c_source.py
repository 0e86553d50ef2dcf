"""A policy as C99, in the same float32 operations as its torch module."""

from string import Template

from epi_lightning._actors import FEATURE_LIMIT
from epi_lightning._errors import ConfigError
from epi_lightning.exporting._c_guard import write_guard
from epi_lightning.exporting._c_header import (
    act_signature,
    literal,
    range_signature,
)
from epi_lightning.exporting._c_memory import write_recall, write_resets
from epi_lightning.exporting._c_monitor import write_monitor
from epi_lightning.exporting._c_writer import COMMON, Source, each, rounding
from epi_lightning.exporting._interface import Agent, Interface
from epi_lightning.exporting._monitor import Monitor
from epi_lightning.formats._exports import C_MARK
from epi_lightning.networks._budget_policy import BudgetPolicy
from epi_lightning.networks._guard import Guard
from epi_lightning.networks._memory import RememberingPolicy
from epi_lightning.networks._policy import Policy, SquashedPolicy
from epi_lightning.networks._slots import GAP_SCALE, LEAST_SQUARE, TeamPolicy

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


def _like_agent(source: Source, policy: TeamPolicy, controls: int) -> str:
    team, network, own = policy.team, policy.network, policy.own_size
    pair, width = network.encoder.weights()[0][0].shape[1], network.width
    scales = zip(("mean", "std", "scale"), policy.scales(), strict=True)
    reach = literal(team.sensing_radius)
    body = _SLOTS.substitute(
        {name: source.array(f"agent_{name}", values) for name, values in scales},
        pair=pair,
        head=own + 1 + width,
        width=width,
        own=own,
        limit=literal(FEATURE_LIMIT),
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
    source.function(signature, body, each(controls, "y[i] = clamp(y[i], -1.0f, 1.0f);"))
    return "agent"


def _agent(source: Source, policy: Policy, agent: Agent, shown: bool) -> str:
    if isinstance(policy, TeamPolicy):
        return _like_agent(source, policy, len(agent.controls))
    name, seen, controls = f"agent{agent.index}", len(agent.observations), len(agent.controls)
    mean = source.array(f"{name}_mean", policy.normaliser.mean[agent.index])
    std = source.array(f"{name}_std", policy.normaliser.std[agent.index])
    width, limit = policy.normaliser.mean.shape[-1], literal(FEATURE_LIMIT)
    if isinstance(policy, RememberingPolicy):  # it is given all that it recalls as well
        seen = width
    statements = [
        f"float x[{width + 1 + isinstance(policy, BudgetPolicy)}] = {{0.0f}};",
        each(seen, "x[i] = observation[i];"),
        each(width, f"x[i] = clamp((x[i] - {mean}[i]) / {std}[i], -{limit}, {limit});"),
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
    statements += [f"{actor}(x, y);", each(controls, f"y[i] = {bounded};")]
    statements += rounding("y", agent.controls)
    statements += [each(width + 1, "features[i] = x[i];")] * shown
    arguments = "const float *observation, float dt, float *y" + ", float *features" * shown
    source.function(f"static void {name}({arguments})", *statements)
    return name


def require_c_form(policy: Policy | Guard) -> None:
    kinds = Policy, SquashedPolicy, BudgetPolicy, TeamPolicy, RememberingPolicy, Guard
    if type(policy) not in kinds:
        raise ConfigError(
            f"cannot write a {type(policy).__name__} as C: only the built-in policy classes "
            "have a C form. Export it to .onnx or .pt2."
        )


def _decision(
    source: Source, prefix: str, policy: Policy, interface: Interface, result: str
) -> list[str]:
    """The statements that put the actions in `result`, and any state that follows in `next`."""
    calls, seen, done, size, shown = [], 0, 0, 0, bool(interface.guards)
    for agent in interface.agents:
        name, memory = _agent(source, policy, agent, shown), ""
        more = f", features + {agent.index * (policy.normaliser.mean.shape[-1] + 1)}"
        if isinstance(policy, RememberingPolicy):
            name = write_recall(source, policy, agent, name, shown)
            memory = f"next.memory + {size}, "
            more += f", window + {2 * done}" * policy.limits_rates
        calls.append(f"{name}({memory}observation + {seen}, dt, {result} + {done}{more * shown});")
        seen, done = seen + len(agent.observations), done + len(agent.controls)
        size += interface.memory_size
    if isinstance(policy, RememberingPolicy):
        write_resets(source, prefix, policy, interface)
    return [
        f"if (!(all_finite(observation, {seen}) && isfinite(interval_feature(dt)))) return 1;",
        *[f"{prefix}_state next = *state;"] * bool(size),
        *calls,
        f"if (!all_finite({result}, {done})) return 1;",
        *[f"if (!all_finite(next.memory, {size})) return 1;"] * bool(size),
    ]


def _write_actions(source: Source, prefix: str, policy: Policy, interface: Interface) -> None:
    decision = _decision(source, prefix, policy, interface, "action")
    remembers, controls = bool(interface.memory_size), interface.controls
    ending = *["*state = next;"] * remembers, "return 0;"
    source.function(act_signature(prefix, "action", remembers), *decision, *ending)
    call = f"{prefix}_step_action(state, " if remembers else f"{prefix}_action("
    low = source.array("least", [control.low for control in controls])
    high = source.array("greatest", [control.high for control in controls])
    source.function(
        act_signature(prefix, "control", remembers),
        f"if ({call}observation, dt, control)) return 1;",
        each(len(controls), "{"),
        f"    const float middle = ({low}[i] + {high}[i]) / 2.0f;",
        f"    const float reach = ({high}[i] - {low}[i]) / 2.0f;",
        f"    control[i] = clamp(middle + reach * control[i], {low}[i], {high}[i]);",
        "}",
        *rounding("control", controls, physical=True),
        "return 0;",
    )


def _write_in_range(source: Source, prefix: str, interface: Interface) -> None:
    ranges = [it for agent in interface.agents for it in agent.ranges]
    ends, (low, high) = source.array("visited", ranges), map(literal, interface.dt_range)
    within = f"observation[i] >= {ends}[2 * i] && observation[i] <= {ends}[2 * i + 1]"
    source.function(
        range_signature(prefix),
        each(len(ranges), f"if (!({within})) return 0;"),
        f"return dt >= {low} && dt <= {high};",
    )


def c_source(
    prefix: str, header: str, policy: Policy | Guard, interface: Interface, monitor: Monitor | None
) -> str:
    source = Source()
    if isinstance(policy, Guard):
        fallback = _decision(source, prefix, policy.fallback, interface, "own")
        write_guard(source, prefix, policy, interface, fallback)
    else:
        _write_actions(source, prefix, policy, interface)
    if interface.ranges_from:
        _write_in_range(source, prefix, interface)
    if monitor is not None:
        write_monitor(source, prefix, monitor)
    top = f'{C_MARK} The header describes it. */\n#include "{header}"\n\n#include <math.h>\n'
    return "\n".join([top, COMMON.substitute(mean_dt=literal(policy.mean_dt)), *source.parts])
