"""The layers of a run's settings, as data. Nothing here opens or imports what they name."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from itertools import product
from pathlib import Path
from typing import Any, TypeAlias

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from epi_lightning._errors import ConfigError
from epi_lightning.config._conf_folder import CONF
from epi_lightning.config.reading._convert import (
    all_keys,
    convert,
    convert_section,
    field_types,
    named_entries,
    unknown_key,
)
from epi_lightning.config.reading._yaml import Node, Table, Word, from_python, parse, read_table
from epi_lightning.config.schema._baselines import ALGORITHMS
from epi_lightning.config.schema._environment import EnvironmentConfig
from epi_lightning.config.schema._run import (
    CONFIG_VERSION,
    TRAINER_ALTERNATIVES,
    TRAINER_KEYS,
    RunConfig,
)
from epi_lightning.config.schema._tasks import TaskConfig
from epi_lightning.formats._configs import earlier_defaults

Overrides: TypeAlias = Sequence[str] | Mapping[str, Any]

_BUDGETED_STEPS = 100  # the longest episode that gets the whole of a tuned budget
_FEWEST_EPISODES = 4
_FARTHEST_SIGHT = 300  # decisions over which the weight of an environment's rewards halves
_LONG_EPISODE = 100  # decisions


@dataclass
class Layer:
    entries: dict[str, Node]
    folder: Path  # relative paths start here
    warnings: list[str] = field(default_factory=list)  # about the task, met while reading it

    def name_of(self, section: str) -> Word | None:
        if section not in self.entries:
            return None
        name = named_entries(self.entries[section], f"{section}.").get("name")
        if name is not None and not isinstance(name, Word):
            raise ConfigError(f"{name.where}: {section}.name must be a single name")
        return name


def layer_of(root: Node, folder: Path) -> Layer:
    entries = named_entries(root, "")
    for section in ("task", "algorithm"):
        short = entries.get(section)
        if isinstance(short, Word) and not short.is_null:
            entries[section] = Table({"name": short}, short.where)
    if "version" in entries and convert(entries["version"], int, "version") > CONFIG_VERSION:
        raise ConfigError(
            f"{entries['version'].where}: this config's version is newer than "
            f"{CONFIG_VERSION}, the last that this release reads. Upgrade epi-lightning."
        )
    return Layer(entries, folder)


def override_pairs(overrides: Overrides) -> list[tuple[str, Node]]:
    if isinstance(overrides, Mapping):
        return [(key, from_python(value, "overrides")) for key, value in overrides.items()]
    pairs = []
    for override in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise ConfigError(f"the override '{override}' must be written key=value")
        # Anything else is literal, so that a path may hold '#' or ': '.
        structured = text.startswith(("[", "{", "'", '"'))
        value = parse(text, f"override {key}", numbered=False) if structured else None
        pairs.append((key, value or Word(text.strip(), "override")))
    return pairs


def override_layers(overrides: Overrides) -> list[Layer]:
    layers = []
    for key, node in override_pairs(overrides):
        for part in reversed(key.split(".")):
            node = Table({part: node}, node.where)
        layers.append(layer_of(node, Path.cwd()))
    return layers


def built_in_parent(schema: type) -> str | None:
    """The built-in algorithm whose settings these are, or extend."""
    names = {kind: name for name, kind in ALGORITHMS.items()}
    return next((names[kind] for kind in schema.__mro__ if kind in names), None)


def families(task: TaskConfig, of_an_ode: tuple[str, ...] = ()) -> tuple[str, ...]:
    """The sections of conf/algorithms/ that apply, weakest first."""
    contacts = ("locomotion",) if getattr(task, "contacts", None) else ()
    own = contacts or of_an_ode or ("rewards",) * isinstance(task, EnvironmentConfig)
    return tuple(dict.fromkeys(("all", task.family, *own, task.name)))


def ode_families(config: RunConfig, declared: Collection[str]) -> tuple[str, ...]:
    """For an `ODESystem` that has these optional members."""
    task, algorithm = config.task, vars(config.algorithm)
    hidden = "sensor_noise" in declared or not (task.has_ideal_actuators and task.clock.announced)
    deadline = ("deadline",) * ("final_constraint" in declared)
    if hidden or algorithm.get("memory"):
        return ("installed", *deadline)
    own: tuple[str, ...]
    if "disturbances" in declared or task.noise.variance or task.clock.kind == "irregular":
        own = ()
    elif "f" not in declared or algorithm.get("dynamics") == "learned":
        own = ("learned",)
    elif "learned" in map(algorithm.get, ("cost", "constraint")):
        own = ()
    else:
        own = ("equations", *("long",) * (task.clock.episode_steps >= _LONG_EPISODE))
    return (*own, *("endless",) * task.clock.endless, *deadline)


def _tuned_layers(name: str | None, sections_wanted: tuple[str, ...]) -> list[Layer]:
    path = CONF / "algorithms" / f"{name}.yaml"
    if not path.exists():
        return []
    sections = read_table(path).entries
    parent = sections.get("extends")
    inherited = _tuned_layers(parent.text, sections_wanted) if isinstance(parent, Word) else []
    own = [layer_of(sections[key], path.parent) for key in sections_wanted if key in sections]
    return inherited + own


def tuned(
    defaults: RunConfig, task: TaskConfig, of_an_ode: tuple[str, ...] = ()
) -> list[dict[str, Any]]:
    """A subclass gets its parent's, but for the defaults that it has declared itself."""
    schema = type(defaults.algorithm)
    parent = built_in_parent(schema)
    own = schema.__mro__[: schema.__mro__.index(ALGORITHMS[parent])] if parent else ()
    layers = [typed(layer, defaults) for layer in _tuned_layers(parent, families(task, of_an_ode))]
    for layer, kind in product(layers, own):
        for name in vars(kind).get("__annotations__", ()):
            layer.get("algorithm", {}).pop(name, None)
    if isinstance(task, EnvironmentConfig):
        usual, steps = merge(defaults, layers), task.clock.episode_steps
        steps = min(steps, task.training_steps or steps)
        layers.append(_budget_in_steps(usual, steps))
        if getattr(usual.algorithm, "horizon", 0) * steps > _FARTHEST_SIGHT:
            layers.append({"algorithm": {"horizon": _FARTHEST_SIGHT / steps}})
    return layers


def _budget_in_steps(usual: RunConfig, steps: int) -> dict[str, int]:
    """Long episodes get as many decisions as short ones: in fewer episodes, then fewer rounds."""
    fitting = usual.episodes * _BUDGETED_STEPS / max(_BUDGETED_STEPS, steps)
    if fitting >= (fewest := min(_FEWEST_EPISODES, usual.episodes)):
        return {"episodes": int(fitting)}
    return {"episodes": fewest, "iterations": max(1, int(usual.iterations * fitting / fewest))}


def earlier(base: Layer, defaults: RunConfig) -> list[Layer]:
    """What a resolved config of an older version leaves unsaid."""
    version = base.entries.get("version")
    values = earlier_defaults(convert(version, int, "version"), base.entries) if version else {}
    keys = flatten(asdict(defaults))
    if "algorithm" not in base.entries:  # another algorithm has taken its place
        keys = {key: value for key, value in keys.items() if not key.startswith("algorithm.")}
    return override_layers({key: value for key, value in values.items() if key in keys})


def _trainer_values(node: Node) -> dict[str, Any]:
    values = {}
    for name, item in named_entries(node, "trainer.").items():
        if name in TRAINER_ALTERNATIVES:
            raise ConfigError(
                f"{item.where}: trainer.{name} has no effect. Set {TRAINER_ALTERNATIVES[name]}."
            )
        if name not in TRAINER_KEYS:
            raise unknown_key(item, name, "trainer.", [f"trainer.{key}" for key in TRAINER_KEYS])
        values[name] = convert(item, TRAINER_KEYS[name], f"trainer.{name}")
    return values


def typed(layer: Layer, defaults: RunConfig) -> dict[str, Any]:
    sections = {"task": type(defaults.task), "algorithm": type(defaults.algorithm)}
    values: dict[str, Any] = {}
    for name, node in layer.entries.items():
        if name in sections:
            values[name] = convert_section(node, sections[name], f"{name}.")
            values[name].pop("name", None)
        elif name == "trainer":
            values[name] = _trainer_values(node)
        elif name in field_types(RunConfig):
            values |= convert_section(Table({name: node}, node.where), RunConfig, "")
        else:
            keys = all_keys(RunConfig, "") + [f"trainer.{key}" for key in TRAINER_KEYS]
            keys += [key for part, kind in sections.items() for key in all_keys(kind, f"{part}.")]
            raise unknown_key(node, name, "", keys)
    return values


def flatten(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings by dotted key."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        nested = isinstance(value, dict)
        flat |= flatten(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return flat


def merge(
    defaults: RunConfig,
    layers: list[dict[str, Any]],
    resolve: Callable[[Any], dict[str, Any] | None] = lambda written: None,
) -> RunConfig:
    """`resolve` may give values to take the place of the merged ones."""
    try:
        merged = OmegaConf.merge(OmegaConf.structured(defaults), *layers)
        if values := resolve(OmegaConf.to_container(merged, resolve=False)):
            merged = OmegaConf.merge(OmegaConf.structured(defaults), values)
        config = OmegaConf.to_object(merged)
    except OmegaConfBaseException as error:
        raise ConfigError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    assert isinstance(config, RunConfig)
    return config
