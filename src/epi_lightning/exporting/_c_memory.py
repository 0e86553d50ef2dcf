"""The C of a policy that has a memory, which is laid out as in `RememberingPolicy`."""

from string import Template

from epi_lightning.exporting._c_header import literal, reset_signature, step_signature
from epi_lightning.exporting._c_writer import Source, each
from epi_lightning.exporting._interface import Agent, Interface
from epi_lightning.networks._memory import RememberingPolicy

_RECALL = Template("""\
/* A memory is the last dt, then the last signals, then each of their running averages. */
const int started = memory[0] > 0.0f;
const float given = dt / $mean_dt, elapsed = $elapsed;
float seen[$inputs] = {0.0f}, now[$signals] = {0.0f}, *past = seen + $width + 1;
for (int i = 0; i < $observed; ++i) seen[i] = observation[i];
seen[$width] = elapsed;
$signals_now
for (int i = 0; i < $signals; ++i) {
    const float first = i < $filtered ? now[i] : $first[i];
    for (int k = 0; k < $rows; ++k)
        past[k * $signals + i] = started ? memory[1 + k * $signals + i] : first;
}
$averages
for (int i = 0; i < $rows * $signals; ++i) past[i] -= now[i % $signals];
$actor(seen, dt, y);
$limits
for (int i = 0; i < $controls; ++i) now[$filtered + i] = y[i];
memory[0] = given > 1e-20f ? given : 1e-20f; /* 0 marks a start */
for (int i = 0; i < $signals; ++i) memory[1 + i] = now[i];""")

_AVERAGES = Template("""\
for (int k = 1; k < $rows; ++k) {
    const float kept = expf(elapsed * $decay[k - 1]);
    for (int i = 0; i < $signals; ++i) {
        const int at = k * $signals + i;
        memory[1 + at] = past[at] = past[i] + kept * (past[at] - past[i]);
    }
}""")

_LIMITS = Template("""\
for (int i = 0; i < $controls; ++i) {
    const float last = past[$filtered + i];
    y[i] = clamp(y[i], clamp(last + $change[2 * i] * elapsed, -1.0f, 1.0f),
                 clamp(last + $change[2 * i + 1] * elapsed, -1.0f, 1.0f));
}""")


def write_recall(source: Source, policy: RememberingPolicy, agent: Agent, actor: str) -> str:
    """One agent's decision, around its `actor`. It brings that agent's memory up to date."""
    name, (rows, signals), filtered = f"agent{agent.index}", policy.past_shape, policy.filtered
    sizes = {"rows": rows, "signals": signals, "filtered": filtered}
    sizes["controls"] = len(agent.controls)
    averages = limits = ""
    if policy.time_constants:
        decay = source.array(f"{name}_decay", [-1 / it for it in policy.time_constants])
        averages = _AVERAGES.substitute(sizes, decay=decay)
    if policy.limits_rates:
        change = source.array(f"{name}_most_change", policy.most_change[agent.index])
        limits = _LIMITS.substitute(sizes, change=change)
    first = [0.0] * filtered + policy.first_action[agent.index].tolist()
    body = _RECALL.substitute(
        sizes,
        mean_dt=literal(policy.mean_dt),
        elapsed="started ? memory[0] : given" if policy.announced else "given",
        inputs=policy.normaliser.mean.shape[-1],
        width=policy.observation_dim,
        observed=len(agent.observations),
        signals_now=each(filtered, "now[i] = seen[i];") * bool(filtered),
        first=source.array(f"{name}_first", first),
        averages=averages,
        actor=actor,
        limits=limits,
    )
    source.function(
        f"static void {name}_recall(float *memory, const float *observation, float dt, float *y)",
        *filter(None, body.splitlines()),
    )
    return f"{name}_recall"


def write_steps(source: Source, prefix: str, interface: Interface, agents: list[str]) -> None:
    size = interface.memory_size * len(agents)
    source.function(reset_signature(prefix), each(size, "state->memory[i] = 0.0f;"))
    calls, seen, done = [], 0, 0
    for place, (agent, name) in enumerate(zip(interface.agents, agents, strict=True)):
        memory = f"next.memory + {place * interface.memory_size}"
        calls.append(f"{name}({memory}, observation + {seen}, dt, action + {done});")
        seen, done = seen + len(agent.observations), done + len(agent.controls)
    source.function(
        step_signature(prefix, "action"),
        f"{prefix}_state next = *state; /* so that one bad reading does not stay in the memory */",
        *calls,
        f"if (!(dt >= 0.0f && all_finite(observation, {seen}) && all_finite(next.memory, {size})))",
        "    return 1;",
        "*state = next;",
        "return 0;",
    )
