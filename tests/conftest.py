import gc
import os
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import settings

sys.path.insert(0, str(Path(__file__).parent))
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk all that the libraries have imported


@pytest.fixture(autouse=True)
def _own_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """A tiny finished run of a config, trained once: its summary."""
    from support import tiny_fit

    runs = {}

    def get(config, algorithm="epi"):
        if (config, algorithm) not in runs:
            folder = tmp_path_factory.mktemp("trained") / "run"
            runs[config, algorithm] = tiny_fit(
                config, f"algorithm.name={algorithm}", f"run_dir={folder}"
            )
        return runs[config, algorithm]

    return get
