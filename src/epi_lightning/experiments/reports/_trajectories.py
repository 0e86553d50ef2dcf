"""A report's pictures of episodes. Runs may be other people's, so no code that they name is run."""

from collections.abc import Iterator
from html import escape

import matplotlib
from matplotlib.figure import Figure

from epi_lightning._errors import EpiError
from epi_lightning.config._load import load_stored
from epi_lightning.config.reading._convert import canonical
from epi_lightning.experiments.reports import _html as html
from epi_lightning.experiments.runs._results import Result, grouped
from epi_lightning.rendering._panels import panel_figure
from epi_lightning.rendering.pictures._kinds import picture_of
from epi_lightning.rendering.pictures._picture import Scene
from epi_lightning.systems.kernel._simulate import evaluation_episodes
from epi_lightning.tasks._registry import build_system
from epi_lightning.training._traces import Traces, is_built_in, read_traces
from epi_lightning.training.checkpoints._checkpoint import Checkpoint

_EPISODES_DRAWN = 8
_CAPTION = (
    "Trajectories from the final evaluation, violating ones first. Dashed lines are limits: a "
    "control's bounds, a constraint's zero, and a state's limit where a constraint follows that "
    "state alone. A constraint is drawn at its greatest over each interval."
)


def _built_in_scene(run: Result) -> Scene:
    opened = Checkpoint.open(run.folder)
    stored = opened.contents["config"]
    task = {canonical(key): value for key, value in stored["task"].items()}
    if not is_built_in(task["name"]):
        raise EpiError(
            "the run stored none, and a report does not run a system of your own. "
            "Use `render RUN --output paths.png`."
        )
    system = build_system(load_stored({"version": stored["version"], "task": task}).task)
    record = evaluation_episodes(system, opened.algorithm().policy, _EPISODES_DRAWN, 0)
    scene = picture_of(system, record)
    assert isinstance(scene, Scene)
    return scene


def _side_by_side(scenes: dict[str, Scene]) -> Figure:
    columns = min(3, len(scenes))
    rows = -(-len(scenes) // columns)
    figure = Figure(figsize=(4.4 * columns, 4.2 * rows), layout="constrained")
    for index, (name, scene) in enumerate(scenes.items()):
        axes = figure.add_subplot(rows, columns, index + 1)
        scene.draw(axes)
        axes.set_title(f"{name}\n{axes.get_title()}", fontsize="medium")
    return figure


def trajectories(variants: dict[str, list[Result]]) -> Iterator[str]:
    """HTML for each variant's first run, or the reason that it has no picture."""
    stored, scenes, missing = dict[str, Traces](), dict[str, Scene](), []
    for name, (run, *_) in variants.items():
        try:
            if traces := read_traces(run.folder, run.summary["iteration"]):
                stored[name] = traces
            else:
                scenes[name] = _built_in_scene(run)
        except EpiError as error:
            missing.append((name, str(error)))
    if scenes:
        yield html.figure(_side_by_side(scenes), "Trajectories of each variant's first run.")
    for index, (name, traces) in enumerate(stored.items()):
        with matplotlib.rc_context({"text.parse_math": True}):  # panels escape each "$" themselves
            picture = html.figure(panel_figure(traces)[0], _CAPTION)
        yield html.folded(f"Trajectories: {name}", picture, unfolded=not index)
    for reason, own in grouped(missing, lambda pair: pair[1]).items():
        sentence = f"No trajectories of {', '.join(name for name, _ in own)}: {reason}"
        yield f'<p class="note">{escape(sentence)}</p>'
