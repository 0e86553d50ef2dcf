"""What FMI allows an FMU and asks of its importer, on gearbox.c, against closed forms."""

import runpy
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
import torch
from support import advance, system_of

from epi_lightning import EpiError, FMUSystem
from epi_lightning.systems.core._description import problem_of

HERE = Path(__file__).parent
BUILT = runpy.run_path(str(HERE / "built_fmus.py"))
ME, CO = KINDS = "model_exchange", "co_simulation"
GUESS, ANCHOR, LATCH, LATE, GRID, DRY, FATAL = range(1, 8)
_PAIR, _INPUT, _FIXED = '<Dimension start="2"/>', 'causality="input"', 'causality="parameter"'
VARIABLES = [
    ("Float64", "time", 'causality="independent"', ""),
    ("Float64", "x", 'initial="approx" start="0"', _PAIR),
    ("Float64", "rate", 'derivative="1"', _PAIR),
    ("Float64", "u", f'{_INPUT} start="0 0.5"', _PAIR),
    ("Boolean", "on", f'{_INPUT} start="true"', ""),
    ("Int8", "gear", f'{_INPUT} start="1" min="-3"', ""),
    ("Float32", "weight", f'{_FIXED} start="1 2"', _PAIR),
    ("UInt16", "teeth", f'{_FIXED} start="1"', ""),
    ("Int64", "quirk", f'{_FIXED} start="0"', ""),
    ("Float64", "decay", f'{_FIXED} start="1"', ""),
    ("Float64", "rest", 'causality="calculatedParameter"', ""),
    ("Boolean", "backwards", "", ""),
]


class Gearbox(FMUSystem):
    inputs, outputs, blip = {"u": (-1, 1)}, ("x",), -1.0

    def __init__(self, **members):
        vars(self).update(members)

    def l(self, x):
        return x.x.sum(-1)

    def c(self, x):
        return 1e-5 - (x.t - self.blip).abs() + 0 * x["x[2]"]


def gearbox(kind, *overrides, flags="", step=0, more="", given=None, **members):
    variables = "".join(
        f'<{tag} name="{name}" valueReference="{at}" {attributes}>{inside}</{tag}>'
        for at, (tag, name, attributes, inside) in enumerate(VARIABLES)
    )
    with zipfile.ZipFile("a.fmu", "w") as archive:
        archive.writestr(
            "modelDescription.xml",
            f"""<fmiModelDescription fmiVersion="3.0" modelName="a" instantiationToken="a">
            <ModelExchange modelIdentifier="a" needsCompletedIntegratorStep="true"/>
            <CoSimulation modelIdentifier="a"
                canHandleVariableCommunicationStepSize="true" {flags}/>
            <DefaultExperiment stepSize="{step}"/><ModelVariables>{variables}{more}</ModelVariables>
            <ModelStructure><ContinuousStateDerivative valueReference="2"/>
            <EventIndicator valueReference="0"/></ModelStructure></fmiModelDescription>""",
        )
        place = f"binaries/{fmpy.platform_tuple}/a{fmpy.sharedLibraryExtension}"
        archive.writestr(place, BUILT["binary"](3, source=HERE / "gearbox.c"))
    members |= {"fmu": str(Path("a.fmu").absolute()), "kind": kind, "parameter_bounds": given}
    task = {
        "name": f"{__file__}:Gearbox",
        "arguments": members,
        "clock": {"dt": 0.25, "duration": 1},
    }
    return system_of({"task": task}, *overrides)


def held(system, action, count=4, seconds=1.0):
    """The starts, and the last outcome of holding one action."""
    physics = starts = system.start(count, np.random.default_rng(0))
    for _ in range(round(seconds / 0.25)):
        outcome = advance(system, physics, np.tile(action, (count, 1, 1)).astype(float), 0.25)
        physics = outcome.physics
    return starts, outcome


@pytest.mark.parametrize("kind", KINDS)
def test_arrays_integers_and_booleans_are_set_and_read(kind):
    members = {"inputs": {"u[1]": (-1, 1), "gear": (-2, 1)}, "control_levels": {"on": (0, 1)}}
    given, outputs = {"teeth": (300, 302), "weight[2]": 0.25}, ("x", "backwards", "teeth")
    system = gearbox(kind, given=given, outputs=outputs, **members)
    assert system.controls.levels == ((), (-2, -1, 0, 1), (0, 1))
    assert problem_of(system).observation_names == ("x[1]", "x[2]", "backwards", "teeth")
    seen = system.sense(held(system, [0.8, -1, 1], 30)[1].physics)[1][:, 0].numpy()
    assert set(seen[:, 3]) == {300, 301, 302} and seen[:, 2].all()
    wanted = -2 * np.outer(seen[:, 3], [0.8, 0.25 * 0.5]) * (1 - np.exp(-1))
    np.testing.assert_allclose(seen[:, :2], wanted, rtol=1e-4 if kind == ME else 1e-2)
    assert not held(system, [0.8, -1, -1])[1].physics[:, :2].any()


def test_a_learner_has_a_slope_between_whole_numbers():
    system = gearbox(ME, inputs={"gear": (-2, 2)}, given={"u": 0.5})
    state, action = torch.zeros(3, 3), torch.tensor([[-1.0], [0.3], [1.0]], requires_grad=True)
    rate = system.known_terms().dynamics(state, action)[:, 1]
    np.testing.assert_allclose(rate.detach(), [-2, 0.6, 2], rtol=1e-5)
    np.testing.assert_allclose(torch.autograd.grad(rate.sum(), action)[0], 2, rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_what_is_calculated_from_a_drawn_start_lasts(kind):
    system = gearbox(kind, given={"quirk": ANCHOR}, start_bounds={"x": (2, 3)})
    starts, outcome = held(system, [0, 0])
    assert np.ptp(starts[:, 0]) > 0.1
    np.testing.assert_allclose(outcome.physics[:, 0], starts[:, 0])
    assert [it for it in system.state_names if "first" in it] == ["first x[1]"] * (kind == ME)


def test_a_start_that_is_only_a_guess_takes_effect_or_is_refused():
    members = {"given": {"quirk": GUESS}, "start_bounds": {"x": (2, 3)}}
    assert (held(gearbox(ME, **members), [0, 0])[0][:, :2] < 3).all()
    with pytest.raises(EpiError, match=r"'x\[1\]' was to start at 2.*to 7.*only a guess"):
        gearbox(CO, **members)


def test_a_switch_in_time_is_followed_from_any_start_time():
    system = gearbox(ME, given={"quirk": LATE}, start_time=(0, 0.5), outputs=("time", "t"))
    seen = system.sense(end := held(system, [0, 0])[1].physics)[1][:, 0].numpy()
    assert np.ptp(seen[:, 0]) > 0.1 and (seen[:, 1] == 1).all()
    np.testing.assert_allclose(end[:, 0], 1 - np.exp(0.6 - seen[:, 0]), rtol=5e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_warm_up_runs_under_its_own_inputs(kind):
    members = {"warm_up": 2, "warm_up_inputs": {"gear": -3}, "initial_control": (0.5, 0)}
    system = gearbox(kind, outputs=("time",), **members)
    starts, outcome = held(system, [1, 0])
    first = -1.5 * (1 - np.exp(-2))
    np.testing.assert_allclose(starts[:, 0], first, rtol=1e-2)
    np.testing.assert_allclose(outcome.physics[:, 0], 1 + (first - 1) / np.e, atol=2e-2)
    assert (system.sense(outcome.physics)[1] == 3).all()


PRICED = f"""
import runpy, epi_lightning as epi
class Gearbox(runpy.run_path({__file__!r})["Gearbox"]):
    inputs = {{"u[1]": (-1, 1)}}
    signals = {{
        "u[2]": epi.Series([[1.0, -2.0, 3.0]] * 20, 0.4, preview=1),
        "price": epi.Series([[5.0, 7.0]] * 20, 0.1),
    }}
    def l(self, x, p): return p.price + 0 * x.price
"""


@pytest.mark.parametrize("kind", KINDS)
def test_a_signal_drives_its_input_and_changes_between_decisions(kind):
    Path("priced.py").write_text(PRICED)
    system = gearbox(kind, "task.name=priced.py:Gearbox", warm_up=0.5)
    assert problem_of(system).observation_names == ("x[1]", "x[2]", "u[2]", "u[2]+1", "price")
    starts, first = held(system, [0], seconds=0.25)
    np.testing.assert_allclose(system.sense(starts)[1][0, 0, 2:], [1, -2, 5])
    np.testing.assert_allclose(first.cost_rate, (0.1 * 5 + 0.15 * 7) / 0.25)
    wanted = 0
    for sample, seconds in ((1, 0.9), (-2, 0.4), (3, 0.2)):
        wanted = 2 * sample + (wanted - 2 * sample) * np.exp(-seconds)
    end = held(system, [0])[1].physics
    np.testing.assert_allclose(end[:, 1], wanted, atol=1e-4 if kind == ME else 2e-2)


def test_a_disturbance_has_its_spread():
    end = held(gearbox(ME, disturbances={"x[2]": 0.3}), [0, 0], 400, 0.25)[1].physics
    np.testing.assert_allclose(end[:, :2].std(0), [0, 0.3 * ((1 - np.e**-0.5) / 2) ** 0.5], 0.12)


@pytest.mark.parametrize("declared", [0, 1e-9, 1e-3, 0.1])
def test_a_step_of_eulers_is_short_enough_whatever_is_declared(declared):
    system = gearbox(CO, step=declared, given={"decay": 100})
    outcome = held(system, [1, 0], seconds=0.25)[1]
    np.testing.assert_allclose(outcome.physics[:, 0], 0.01, rtol=1e-2)
    np.testing.assert_allclose(outcome.cost_rate, 0.01 * (1 - 0.04), rtol=2e-2)
    assert system.step == 1e-3 if declared == 1e-3 else 1e-4 < system.step < 0.02
    assert not system.unresolved


@pytest.mark.parametrize("place", [65, 333])
def test_a_constraint_is_read_at_every_step(place):
    outcome = held(gearbox(CO, step=1 / 2560, blip=place / 2560), [0, 0], 1, 0.25)[1]
    assert outcome.constraint > 0 > outcome.constraint_at_end


def test_an_fmus_own_grid_is_kept():
    given = {"quirk": GRID}
    assert gearbox(CO, given=given, flags='fixedInternalStepSize="0.125"').tick == 0.125
    assert gearbox(CO, "task.max_step=0.125", given=given).tick == 0.125
    with pytest.raises(EpiError, match=r"fixed step.*task\.max_step"):
        gearbox(CO, given=given)
    with pytest.raises(EpiError, match=r"did not complete a step of 0\.05"):
        gearbox(CO, "task.max_step=0.05", given=given)


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"given": {"quirk": LATCH}}, "latch.*Set kind = 'co_simulation'"),
        ({"given": {"quirk": DRY}}, "failed to initialise.*It said: there is no oil"),
        ({"given": {"quirk": FATAL}}, "fatal error.*It said: there is no oil"),
        ({"more": f'<Clock name="tick" valueReference="99" {_INPUT}/>'}, "input clock 'tick'"),
        ({"given": {"teeth": 1.5}}, "only whole numbers"),
        ({"given": {"teeth": -1}}, "own limits, 0"),
        ({"inputs": {"gear": (0, 100)}}, "Choose among them with control_levels"),
        ({"control_levels": {"on": (0, 2)}}, "own limits, 0 to 1"),
        ({"outputs": ["x[0]"]}, r"only x\[1\], x\[2\]"),
    ],
)
def test_what_cannot_be_followed_is_refused(members, words):
    with pytest.raises(EpiError, match=words):
        gearbox(ME, **members)
