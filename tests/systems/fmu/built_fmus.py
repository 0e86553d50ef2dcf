"""Builds FMUs from reactor.c, and holds the class that a user would write for them."""

import subprocess
import tempfile
import zipfile
from functools import cache
from pathlib import Path

import fmpy
from fmpy import fmi2, fmi3

from epi_lightning import FMUSystem

SOURCE = Path(__file__).with_name("reactor.c")
TAGS = {"model_exchange": "ModelExchange", "co_simulation": "CoSimulation"}
_STATE = 'causality="output" initial="exact"'
_PARAMETER = 'causality="parameter" variability="fixed"'
# The name, what it is, and what its value is. A derivative follows its state.
VARIABLES = [
    ("time", 'causality="independent"', ""),
    ("concentration", _STATE, 'start="0.85" unit="mol/L"'),
    ("der(concentration)", "", "derivative"),
    ("temperature", _STATE, 'start="324" unit="K"'),
    ("der(temperature)", "", "derivative"),
    ("coolant", 'causality="input"', 'start="300" unit="K" min="200"'),
    ("jacket.duty", 'causality="output"', 'unit="W"'),
    ("celsius", 'causality="output"', 'unit="degC"'),
    ("feed", _PARAMETER, 'start="1" unit="mol/L"'),
    ("swing", _PARAMETER, 'start="0"'),
    ("fails_above", _PARAMETER, 'start="1e9"'),
    ("only_step", _PARAMETER, 'start="0"'),
    ("quirk", _PARAMETER, 'start="0"'),
    ("living", "", ""),
    ("made", "", ""),
]
DEPENDENCIES = {1: [1], 3: [3], 6: [3, 5], 7: [3]}  # of the outputs
SWITCH, HYSTERESIS, JUMP, TIMER, NO_RESET, FATAL_FAILURE = range(1, 7)


class Reactor(FMUSystem):
    inputs = {"coolant": (250, 350)}
    outputs = ("concentration", "temperature")
    start_bounds = {"concentration": (0.8, 0.9), "temperature": (320, 328)}

    def __init__(self, fmu, **members):
        vars(self).update(members, fmu=fmu)

    def l(self, x):
        return 100 * (x.concentration - 0.5) ** 2 + 1e-4 * (x.coolant - 300) ** 2

    def c(self, x):
        return {"too hot": x.temperature - 353}


@cache
def binary(version, shared=False, source=SOURCE):
    kinds = (fmi2.FMU2Model, fmi2.FMU2Slave) if version == 2 else (fmi3.FMU3Model, fmi3.FMU3Slave)
    names = {name for kind in kinds for name in dir(kind) if name.startswith("fmi")}
    with tempfile.TemporaryDirectory() as folder:
        # Every function must be there. Those that the source leaves out give an error.
        stubs, library = Path(folder, "stubs.c"), Path(folder, "tank.so")
        stubs.write_text(
            "".join(f"__attribute__((weak)) int {it}() {{ return 3; }}" for it in names)
        )
        flags = [
            f"-DFMI={version}",
            f"-I{Path(fmpy.__file__).parent}/c-code",
            *["-DSHARED"] * shared,
        ]
        command = ["cc", "-O1", "-shared", "-fPIC", *flags, source, stubs, "-lm", "-o", library]
        subprocess.run(command, check=True)
        return library.read_bytes()


def _description(version, interfaces, events, step):
    first = 3 - version  # FMI 2 counts variables from 1, and FMI 3 gives their references
    variables = []
    for at, (name, role, value) in enumerate(VARIABLES):
        value = f'derivative="{at - 1 + first}"' if value == "derivative" else value
        head = f'name="{name}" valueReference="{at}" {role}'
        old = f"<ScalarVariable {head}><Real {value}/></ScalarVariable>"
        variables.append(old if version == 2 else f"<Float64 {head} {value}/>")

    def unknowns(tag, entries):
        tag, key = ("Unknown", "index") if version == 2 else (tag, "valueReference")
        needs = {at: " ".join(str(it + first) for it in on) for at, on in entries.items()}
        return "".join(f'<{tag} {key}="{at + first}" dependencies="{needs[at]}"/>' for at in needs)

    outputs = unknowns("Output", DEPENDENCIES)
    rates = unknowns("ContinuousStateDerivative", {2: [1, 3], 4: [1, 3, 5]})
    if version == 2:
        root = f'guid="tank" numberOfEventIndicators="{int(events)}"'
        note = '<ScalarVariable name="note" valueReference="99"><String/></ScalarVariable>'
        structure = f"<Outputs>{outputs}</Outputs><Derivatives>{rates}</Derivatives>"
    else:
        root, note = 'instantiationToken="tank"', '<String name="note" valueReference="99"/>'
        structure = outputs + rates + '<EventIndicator valueReference="7"/>' * events
    experiment = f'<DefaultExperiment stepSize="{step}"/>' if step else ""
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="tank" {root}>{interfaces}'
        f"{experiment}<ModelVariables>{''.join(variables)}{note}</ModelVariables>"
        f"<ModelStructure>{structure}</ModelStructure></fmiModelDescription>"
    )


def build(
    path, version, *kinds, events=False, step=None, single=False, shared=False, platform=None
):
    """A `step` of 0 is a fixed one that goes unsaid. `shared` instances are all one memory."""
    flags = f'modelIdentifier="tank" canBeInstantiatedOnlyOncePerProcess="{str(single).lower()}"'
    varies = f' canHandleVariableCommunicationStepSize="{str(step is None).lower()}"'
    interfaces = "".join(f"<{TAGS[it]} {flags}{varies * (it == 'co_simulation')}/>" for it in kinds)
    platform = platform or (fmpy.platform if version == 2 else fmpy.platform_tuple)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", _description(version, interfaces, events, step))
        place = f"binaries/{platform}/tank{fmpy.sharedLibraryExtension}"
        archive.writestr(place, binary(version, shared or single))
    return str(Path(path).absolute())
