"""A monitor as C99, in the same float32 operations as its torch modules."""

from string import Template

from epi_lightning.exporting._c_header import departure_signature, literal, monitor_signature
from epi_lightning.exporting._c_writer import Source, each
from epi_lightning.exporting._departure import LEAST_SPREAD, Departure
from epi_lightning.exporting._monitor import ConstraintValue, Monitor

_DEPARTURE = Template("""\
float x[$inputs], y[3 * $size];
for (int i = 0; i < $size; ++i) x[i] = last_observation[i];
for (int i = 0; i < $controls; ++i) {
    x[$size + i] = last_control[i];
    x[$size + $controls + i] = last_control[i] - earlier_control[i];
}
x[$inputs - 1] = elapsed;
int departed = !(all_finite(x, $inputs) && elapsed >= 0.0f);
for (int i = 0; i < $inputs; ++i) x[i] = (x[i] - $mean[i]) / $std[i];
$network(x, y); /* the changes, then their bands, then their spreads */
for (int i = $size; i < 3 * $size; ++i) y[i] = y[i] > 20.0f ? y[i] : log1pf(expf(y[i]));
for (int i = 0; i < $size; ++i) {
    const float change = (observation[i] - last_observation[i]) / $unit[i];
    const float spread = y[2 * $size + i] + $least;
    departure[i] = (change - y[i]) / (y[$size + i] + $levels[i] * spread);
    if (!(fabsf(departure[i]) <= 1.0f)) departed = 1;
}
return departed;""")


def _write_departure(source: Source, prefix: str, model: Departure) -> None:
    arrays = {"mean": model.inputs.mean, "std": model.inputs.std}
    arrays |= {"unit": model.unit, "levels": model.levels}
    body = _DEPARTURE.substitute(
        {name: source.array(f"predictor_{name}", values) for name, values in arrays.items()},
        inputs=len(model.inputs.mean),
        size=model.size,
        controls=model.controls,
        network=source.network("predictor", model.network, 0, 3 * model.size),
        least=literal(LEAST_SPREAD),
    )
    source.function(departure_signature(prefix), body)


def _constraint_values(source: Source, value: ConstraintValue, seen: int) -> list[str]:
    critics, (known, states) = value.critics, value.weights.shape
    mean = source.array("state_mean", critics.inputs.mean)
    std = source.array("state_std", critics.inputs.std)
    statements = [f"float known[{known}], state[{states}], value[1];"]
    statements.append(each(seen, "known[i] = observation[i];"))
    statements += [each(known - seen, f"known[{seen} + i] = unobserved[i];")] * (known > seen)
    statements += [
        source.affine("state", value.weights, value.offsets, "known", "state"),
        each(states, f"state[i] = (state[i] - {mean}[i]) / {std}[i];"),
    ]
    scales = zip(critics.values.std.tolist(), critics.values.mean.tolist(), strict=True)
    for head, (scale, shift) in enumerate(scales):
        statements += [
            f"{source.network(f'critic{head}', critics.network, head, 1)}(state, value);",
            f"constraint_value[{head}] = value[0] * {literal(scale)} + {literal(shift)};",
        ]
    return statements


def write_monitor(source: Source, prefix: str, monitor: Monitor) -> None:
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
        each(inputs - 1, f"x[i] = observation[i] - {mean}[i];"),
        f"x[{inputs - 1}] = interval_feature(dt) - {mean}[{inputs - 1}];",
        source.affine("region", region.directions, -region.centres, "x", "y"),
        each(sides, "if (!(fabsf(y[i]) <= 1.0f)) return 1;"),
        "return 0;",
    ]
    source.function(monitor_signature(prefix, monitor), *statements)
    _write_departure(source, prefix, monitor.departure)
