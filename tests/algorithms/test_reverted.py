"""The ablations in benchmarks/ override private methods, and a rename would make them no-ops."""

from dataclasses import asdict

import pytest
import torch
from support import ROOT, learner

from epi_lightning.config._load import load_config
from epi_lightning.config._plugins import import_class
from epi_lightning.config._study import read_study

STUDIES = [ROOT / "benchmarks" / f"{name}.yaml" for name in ("reverted", "reverted_falls")]
CLASSES = [
    f"{ROOT}/{override.removeprefix('algorithm.name=').strip(chr(34))}"
    for study in STUDIES
    for overrides in read_study(study).variants.values()
    for override in overrides
    if override.startswith("algorithm.name=")
]


def weights(*overrides):
    algorithm, batches = learner(
        "mpe_corridor",
        "algorithm.safety_end=0",
        "algorithm.z_max=0.5",
        "algorithm.dynamics=learned",
        *overrides,
    )
    for batch in batches:
        batch["next", "terminated"][0, -1] = True
        assert "fault" not in algorithm.training_step(batch)
    return torch.cat([parameter.flatten() for parameter in algorithm.parameters()])


@pytest.mark.parametrize("name", CLASSES, ids=lambda name: import_class(name).__name__)
def test_each_reverted_departure_changes_what_is_learned(name):
    assert not torch.equal(weights(f"algorithm.name={name}"), weights())


def test_the_study_of_falls_repeats_the_ants_tuned_settings(monkeypatch):
    monkeypatch.chdir(ROOT)
    tuned = asdict(load_config("mujoco_ant").algorithm)
    for run in read_study(STUDIES[1]).runs():
        assert asdict(run.settings.algorithm) | {"name": "epi"} == tuned
