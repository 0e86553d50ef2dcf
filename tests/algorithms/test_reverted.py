"""The ablations in benchmarks/ override private methods, and a rename would make them no-ops."""

import pytest
import torch
from support import ROOT, learner

from epi_lightning.config._study import read_study
from epi_lightning.config.plugins._classes import import_class

CLASSES = [
    f"{ROOT}/{override.removeprefix('algorithm.name=').strip(chr(34))}"
    for overrides in read_study(ROOT / "benchmarks" / "reverted.yaml").variants.values()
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
        assert "fault" not in algorithm.training_step(batch)
    return torch.cat([parameter.flatten() for parameter in algorithm.parameters()])


@pytest.mark.parametrize("name", CLASSES, ids=lambda name: import_class(name).__name__)
def test_each_reverted_departure_changes_what_is_learned(name):
    assert not torch.equal(weights(f"algorithm.name={name}"), weights())
