"""The recipe: the sections of conf/algorithms/ that a problem gets beneath the user's settings."""

from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

from epi_lightning.config._conf_folder import CONF
from epi_lightning.config._layers import Layer, layer_of, merge, typed
from epi_lightning.config.reading._yaml import Word, read_table
from epi_lightning.config.schema._baselines import ALGORITHMS
from epi_lightning.config.schema._environment import EnvironmentConfig
from epi_lightning.config.schema._run import RunConfig
from epi_lightning.config.schema._tasks import TaskConfig

if TYPE_CHECKING:  # it imports torch
    from epi_lightning._problem import Problem

_BUDGETED_STEPS = 100  # the longest episode that gets the whole of a tuned budget
_FEWEST_EPISODES = 2
_FARTHEST_SIGHT = 300  # decisions over which the weight of an environment's rewards halves


def built_in_parent(schema: type) -> str | None:
    """The built-in algorithm whose settings these are, or extend."""
    names = {kind: name for name, kind in ALGORITHMS.items()}
    return next((names[kind] for kind in schema.__mro__ if kind in names), None)


def families(task: TaskConfig, of_equations: tuple[str, ...] = ()) -> tuple[str, ...]:
    """The sections that apply, weakest first."""
    contacts = ("locomotion",) if getattr(task, "contacts", None) else ()
    own = contacts or of_equations or ("rewards",) * isinstance(task, EnvironmentConfig)
    guard = ("guard",) * bool(task.guard)
    return tuple(dict.fromkeys(("all", task.family, *own, task.name, *guard)))


def _of_equations(config: RunConfig, problem: "Problem | None") -> tuple[str, ...]:
    """A built-in task's recipe follows from its name, so it needs no `problem`."""
    if problem is None or problem.kind == "built-in":
        has_equations = offers_f = config.task.family in ("particles", "oscillator")
    else:
        has_equations, offers_f = (
            problem.kind in ("ode", "discrete", "fmu"),
            problem.offers_dynamics,
        )
    own = vars(config.algorithm)
    is_known = offers_f and own.get("dynamics") != "learned" and not own.get("critics_lead")
    return ("equations" if is_known else "learned",) * has_equations


def _sections(name: str | None, wanted: tuple[str, ...]) -> list[Layer]:
    path = CONF / "algorithms" / f"{name}.yaml"
    if not path.exists():
        return []
    sections = read_table(path).entries
    parent = sections.get("extends")
    inherited = _sections(parent.text, wanted) if isinstance(parent, Word) else []
    return inherited + [layer_of(sections[key], path.parent) for key in wanted if key in sections]


def _of_leading_critics(wanted: tuple[str, ...], defaults: RunConfig) -> list[dict[str, Any]]:
    """They are written for `epi`. A baseline takes the keys that it has."""
    of_epi = replace(defaults, algorithm=ALGORITHMS["epi"]())
    layers = [typed(layer, of_epi) for layer in _sections("critics_lead", wanted)]
    for keys in (layer.get("algorithm", {}) for layer in layers):
        for name in keys.keys() - vars(defaults.algorithm).keys():
            del keys[name]
    return layers


def recipe(
    defaults: RunConfig, given: RunConfig, problem: "Problem | None" = None
) -> list[dict[str, Any]]:
    """For the settings `given` without it. A subclass gets its parent's, but for its own fields."""
    task, schema = given.task, type(defaults.algorithm)
    parent = built_in_parent(schema)
    own = schema.__mro__[: schema.__mro__.index(ALGORITHMS[parent])] if parent else ()
    wanted = families(task, _of_equations(given, problem))
    layers = [typed(layer, defaults) for layer in _sections(parent, wanted)]
    if getattr(given.algorithm, "critics_lead", False):
        layers += _of_leading_critics(wanted, defaults)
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
