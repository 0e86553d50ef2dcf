"""A guard's filter as C99, in the same float32 operations as `Guard.filter`."""

from string import Template

import numpy as np

from epi_lightning.exporting._c_header import guard_signature, literal
from epi_lightning.exporting._c_writer import Source, rounding
from epi_lightning.exporting._interface import Interface
from epi_lightning.networks._guard import FACES, SLACK, TINY, TOLERANCE, Guard
from epi_lightning.networks._memory import RememberingPolicy

_RISE = Template("""\
float total = 0.0f;
for (int i = 0; i < $controls; ++i) total += face[$slope_at[i]] * move[i];
return total;""")

_FILTER = Template("""\
/* A face is the worst c to come after the fallback's action, and then its slope in each control. */
float faces[$faces * $size], room[$faces], asked[$controls], near[$controls], move[$controls];
float least[$controls], most[$controls], trust = 1.0f, share = 1.0f;
$network(features, faces);
const int is_finite = all_finite(proposed, $controls);
int passes = is_finite;
for (int i = 0; i < $controls; ++i) {
    asked[i] = (proposed[i] - $middle[i]) / $reach[i];
    near[i] = is_finite ? clamp(asked[i], window[2 * i], window[2 * i + 1]) : own[i];
}
$near_on_levels
for (int i = 0; i < $controls; ++i) {
    move[i] = near[i] - own[i];
    least[i] = fminf(move[i], 0.0f), most[i] = fmaxf(move[i], 0.0f);
    if (!(fabsf(near[i] - asked[i]) <= $slack)) passes = 0;
}
for (int j = 0; j < $faces; ++j) {
    const int k = j / $each;
    const float at_own = faces[j * $size], rise = rise_of(faces + j * $size, move);
    room[j] = fmaxf(-$margin[k] - at_own, 0.0f);
    trust = fminf(trust, fmaxf(-2.0f * at_own / $margin[k], 0.0f));
    if (!(rise <= room[j] && trust >= 1.0f)) passes = 0;
    if (constraint_value && (j % $each == 0 || (at_own + rise) * $unit[k] > constraint_value[k]))
        constraint_value[k] = (at_own + rise) * $unit[k];
}
/* Projections on the most broken face. Each control only goes towards the fallback's. */
for (int turn = 0; turn < $projections && !passes; ++turn) {
    float excess = 0.0f, slope[$controls], square = 0.0f;
    const float *face = faces;
    for (int j = 0; j < $faces; ++j) {
        const float over = rise_of(faces + j * $size, move) - room[j];
        if (over > excess) excess = over, face = faces + j * $size;
    }
    for (int i = 0; i < $controls; ++i) {
        const float whole = face[$slope_at[i]];
        slope[i] = (whole > 0.0f ? move[i] > least[i] : move[i] < most[i]) ? whole : 0.0f;
        square += slope[i] * slope[i];
    }
    for (int i = 0; i < $controls; ++i)
        move[i] = clamp(move[i] - excess / fmaxf(square, $tiny) * slope[i], least[i], most[i]);
}
for (int j = 0; j < $faces; ++j) {
    const float allowed = room[j] + $tolerance * $margin[j / $each];
    share = fminf(share, allowed / fmaxf(rise_of(faces + j * $size, move), allowed));
}
for (int i = 0; i < $controls; ++i) near[i] = own[i] + move[i] * share * trust;
$checked_on_levels
for (int i = 0; i < $controls; ++i) {
    $remember
    near[i] = clamp($middle[i] + $reach[i] * near[i], $low[i], $high[i]);
}
$controls_on_levels
for (int i = 0; i < $controls; ++i) control[i] = passes ? proposed[i] : near[i];
*stepped_in = !passes;""")

_CHECKED = Template("""\
for (int i = 0; i < $controls; ++i) move[i] = near[i] - own[i];
for (int j = 0; j < $faces; ++j)
    if (!(rise_of(faces + j * $size, move) <= room[j] + 2.0f * $tolerance * $margin[j / $each]))
        for (int i = 0; i < $controls; ++i) near[i] = own[i];""")


def write_guard(
    source: Source, prefix: str, guard: Guard, interface: Interface, fallback: list[str]
) -> None:
    """The statements of the `fallback` fill `own`, `features` and any `window`."""
    controls, policy, (count, _, size) = interface.controls, guard.fallback, guard.shape
    low, high = np.array([(it.low, it.high) for it in controls]).T
    arrays = {"low": low, "high": high, "middle": (low + high) / 2, "reach": (high - low) / 2}
    arrays |= {"margin": guard.margin.numpy(), "unit": guard.unit.numpy()}
    words: dict[str, object] = {
        name: source.array(f"guard_{name}", it) for name, it in arrays.items()
    }
    words |= {"controls": len(controls), "faces": count * FACES, "each": FACES, "size": size}
    words |= {"slack": literal(SLACK), "tiny": literal(TINY), "projections": guard.projections}
    words["tolerance"] = literal(TOLERANCE)
    words["slope_at"] = source.indices("slope_at", 1 + np.flatnonzero(policy.used.numpy()))
    words["network"] = source.network("guard_faces", guard.network, 0, count * FACES * size)
    source.function(
        "static float rise_of(const float *face, const float *move)", _RISE.substitute(words)
    )
    remember = ""
    if isinstance(policy, RememberingPolicy):
        agents, places = np.nonzero(policy.used.numpy())
        at = source.indices("action_at", agents * policy.memory_size + 1 + policy.filtered + places)
        remember = f"next.memory[{at}[i]] = passes ? asked[i] : near[i];"
    on_levels = list(rounding("near", controls))
    body = _FILTER.substitute(
        words,
        remember=remember,
        near_on_levels="\n".join(on_levels),
        checked_on_levels="\n".join([*on_levels, _CHECKED.substitute(words)] * bool(on_levels)),
        controls_on_levels="\n".join(rounding("near", controls, physical=True)),
    )
    source.function(
        guard_signature(prefix, bool(remember)),
        f"float own[{len(controls)}], features[{guard.network.weights()[0][0].shape[1]}];",
        f"float window[{2 * len(controls)}] = {{{', '.join(['-1.0f, 1.0f'] * len(controls))}}};",
        *fallback,
        *filter(str.strip, body.splitlines()),
        *["*state = next;"] * bool(remember),
        "return 0;",
    )
