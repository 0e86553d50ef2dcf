"""A monitor as C99, in the same float32 operations as its torch modules."""

from epi_lightning.exporting._c_header import literal, monitor_signature
from epi_lightning.exporting._c_writer import Source, each
from epi_lightning.exporting._monitor import ConstraintValue, Monitor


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
