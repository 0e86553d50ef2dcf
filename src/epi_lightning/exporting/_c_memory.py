"""The C of a policy that has a memory, which is laid out as in `RememberingPolicy`."""

from string import Template

from epi_lightning.exporting._c_header import literal, reset_from_signature, reset_signature
from epi_lightning.exporting._c_writer import Source, each
from epi_lightning.exporting._interface import Agent, Interface
from epi_lightning.networks._memory import WILD, RememberingPolicy

_RECALL = Template("""\
/* A memory is the last dt, then the last signals, then each of their running averages. */
const int started = memory[0] > 0.0f;
const float given = dt / $mean_dt, elapsed = $elapsed;
float seen[$inputs] = {0.0f}, now[$signals] = {0.0f}, *past = seen + $width + 1;
for (int i = 0; i < $observed; ++i) seen[i] = observation[i];
seen[$width] = elapsed;
/* A signal that leaps starts afresh. If it is far from training's mean too, it is a glitch. */
int glitch = 0;
for (int i = 0; i < $signals; ++i) {
    int kept = started;
    now[i] = i < $filtered ? seen[i] : 0.0f;
    const float first = i < $filtered ? now[i] : $first[i] + memory[1 + i];
    for (int k = 0; k < $rows && i < $filtered; ++k)
        kept = kept && fabsf(memory[1 + k * $signals + i] - now[i]) <= $wild * $std[i];
    if (started && !kept && fabsf(now[i] - $mean[i]) > $wild * $std[i]) glitch = 1;
    for (int k = 0; k < $rows; ++k)
        past[k * $signals + i] = kept ? memory[1 + k * $signals + i] : first;
}
$averages
for (int i = 0; i < $rows * $signals; ++i) past[i] -= now[i % $signals];
$actor(seen, dt, y$shown);
$limits
for (int i = 0; i < $controls; ++i) now[$filtered + i] = y[i];
memory[0] = given > 1e-20f ? given : 1e-20f; /* 0 marks a start */
/* Of a glitch, only what the rates need is remembered. */
for (int i = glitch ? $needed : 0; i < $signals; ++i) memory[1 + i] = now[i];""")

_AVERAGES = Template("""\
for (int k = 1; k < $rows; ++k) {
    const float kept = expf(elapsed * $decay[k - 1]);
    for (int i = 0; i < $signals; ++i) {
        const int at = k * $signals + i;
        past[at] = past[i] + kept * (past[at] - past[i]);
        if (!glitch) memory[1 + at] = past[at];
    }
}""")

_LIMITS = Template("""\
for (int i = 0; i < $controls; ++i) {
    const float last = past[$filtered + i];
    for (int end = 2 * i; end < 2 * i + 2; ++end)
        window[end] = clamp(last + $change[end] * elapsed, -1.0f, 1.0f);
    y[i] = clamp(y[i], window[2 * i], window[2 * i + 1]);
}""")


def write_recall(
    source: Source, policy: RememberingPolicy, agent: Agent, actor: str, shown: bool
) -> str:
    """One agent's decision, around its `actor`. It brings that agent's memory up to date.

    With `shown`, it also gives a guard the actor's `features`, and any `window` of its rates.
    """
    name, (rows, signals), filtered = f"agent{agent.index}", policy.past_shape, policy.filtered
    sizes = {"rows": rows, "signals": signals, "filtered": filtered}
    sizes["controls"] = len(agent.controls)
    averages = limits = ""
    if policy.time_constants:
        decay = source.array(f"{name}_decay", [-1 / it for it in policy.time_constants])
        averages = _AVERAGES.substitute(sizes, decay=decay)
    if policy.limits_rates:
        change = source.array(f"{name}_most_change", policy.most_change[agent.index])
        limits = f"float window[{2 * len(agent.controls)}];\n" * (not shown)
        limits += _LIMITS.substitute(sizes, change=change)
    first = [0.0] * filtered + policy.first_action[agent.index].tolist()
    body = _RECALL.substitute(
        sizes,
        mean_dt=literal(policy.mean_dt),
        elapsed="started ? memory[0] : given" if policy.announced else "given",
        inputs=policy.normaliser.mean.shape[-1],
        width=policy.observation_dim,
        observed=len(agent.observations),
        wild=literal(WILD),
        mean=f"{name}_mean",
        std=f"{name}_std",
        needed=filtered if policy.limits_rates else signals,
        first=source.array(f"{name}_first", first),
        averages=averages,
        actor=actor,
        limits=limits,
        shown=", features" * shown,
    )
    arguments = "float *memory, const float *observation, float dt, float *y"
    arguments += (", float *features" + ", float *window" * policy.limits_rates) * shown
    source.function(
        f"static void {name}_recall({arguments})",
        *filter(None, body.splitlines()),
    )
    return f"{name}_recall"


def write_resets(
    source: Source, prefix: str, policy: RememberingPolicy, interface: Interface
) -> None:
    size, statements = interface.memory_size, list[str]()
    clear = each(size * len(interface.agents), "state->memory[i] = 0.0f;")
    source.function(reset_signature(prefix), clear)
    for place, agent in enumerate(interface.agents):
        for index, it in enumerate(agent.controls):
            middle, reach = literal((it.low + it.high) / 2), literal((it.high - it.low) / 2)
            action = f"clamp((acting[{len(statements)}] - ({middle})) / {reach}, -1.0f, 1.0f)"
            first = literal(float(policy.first_action[agent.index, index]))
            at = place * size + 1 + policy.filtered + index
            statements.append(f"state->memory[{at}] = {action} - ({first});")
    source.function(
        reset_from_signature(prefix),
        f"{prefix}_reset(state);",
        f"if (!all_finite(acting, {len(statements)})) return 1;",
        *statements,
        "return 0;",
    )
