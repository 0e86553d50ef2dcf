"""Lightning's own ways to split, stop, average and launch a run."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint, Timer, WeightAveraging
from support import differences, distance, learned_state, quiet_trainer, tiny_build, tiny_fit

import epi_lightning as epi

RUN = "mpe_target", "iterations=7", "evaluation.every=5"
LAST_LAYER = "network.layers.2.weight"


def state_without_best(path):
    return {key: value for key, value in learned_state(path).items() if "/best" not in key}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    summary = tiny_fit(*RUN, f"run_dir={tmp_path_factory.mktemp('unbroken')}")
    return state_without_best(summary["checkpoint"])


@pytest.mark.parametrize(
    "options",
    [
        {"limit_train_batches": 2, "max_epochs": -1},
        {"limit_train_batches": 0.5, "max_epochs": 9},
        {"limit_train_batches": 2, "max_epochs": 9, "reload_dataloaders_every_n_epochs": 2},
        {"min_epochs": 2, "min_steps": 20, "max_epochs": 3},
    ],
    ids=["a count", "a share", "reloaded", "minima"],
)
def test_a_run_cut_into_epochs_is_the_unbroken_run(options, unbroken):
    trainer = quiet_trainer(**options)
    trainer.fit(*tiny_build(*RUN))
    assert not differences(
        unbroken, state_without_best(trainer.checkpoint_callback.best_model_path)
    )


class ThreeStepTimer(Timer):
    """The callback behind `max_time`, on a clock that ticks once a step."""

    def __init__(self, interval="step"):
        super().__init__({"seconds": 3}, interval)
        self.steps = 0

    def on_train_batch_start(self, *_):
        self.steps += 1

    def time_elapsed(self, stage=None):
        return self.steps


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"callbacks": [ThreeStepTimer()]},
        lambda: {"callbacks": [ThreeStepTimer("epoch")], "limit_train_batches": 1, "max_epochs": 9},
        lambda: {"limit_train_batches": 3},
    ],
    ids=["max_time", "a timer of epochs", "max_epochs"],
)
def test_a_trainer_that_stops_early_leaves_a_checkpoint_of_that_step(options, unbroken):
    trainer = quiet_trainer(**options())
    trainer.fit(*tiny_build(*RUN))
    path = trainer.checkpoint_callback.best_model_path
    assert trainer.global_step == learned_state(path)["/run/iteration"] == 3
    assert not differences(unbroken, state_without_best(epi.fit(ckpt_path=path)["checkpoint"]))


def test_a_monitored_checkpoint_judges_the_last_step_by_its_own_validation():
    saver = ModelCheckpoint(".", monitor="evaluation/cost", save_top_k=-1, save_last=True)
    trainer = quiet_trainer(callbacks=[ThreeStepTimer(), saver])
    trainer.fit(*(run := tiny_build(*RUN)))
    assert learned_state("last.ckpt")["/run/iteration"] == 3
    (metrics,) = trainer.validate(*run, verbose=False)
    assert float(saver.current_score) == pytest.approx(metrics["evaluation/cost"])


def test_validation_by_the_clock():
    trainer = quiet_trainer(val_check_interval={"hours": 1})
    trainer.fit(*tiny_build(*RUN))
    assert learned_state(trainer.checkpoint_callback.best_model_path)["/run/iteration"] == 7


class Snapshots(Callback):
    def __init__(self):
        self.states = []

    def on_train_batch_end(self, trainer, model, *_):
        self.states.append(copy.deepcopy(model.state_dict()))


@pytest.mark.parametrize(
    ("config", "name", "averager", "shares"),
    [
        ("mpe_target", "epi", WeightAveraging, [1 / 3] * 3),
        ("examples/arm", "epi", lambda: EMAWeightAveraging(decay=0.5), [0.25, 0.25, 0.5]),
        ("oscillator", "sac_lag", WeightAveraging, [1 / 3] * 3),
    ],
)
def test_weight_averaging_gives_the_mean_of_the_weights(config, name, averager, shares):
    model, data = tiny_build(config, f"algorithm.name={name}")
    trainer = quiet_trainer(callbacks=[seen := Snapshots(), averager()])
    trainer.fit(model, data)
    wanted = seen.states[-1] | {
        key: sum(share * state[key] for share, state in zip(shares, seen.states, strict=True))
        for key, _ in model.named_parameters()
    }
    torch.testing.assert_close(dict(model.state_dict()), dict(wanted))
    stored = epi.load_policy(trainer.checkpoint_callback.best_model_path)
    assert not differences(stored.state_dict(), model.policy.state_dict())


@pytest.mark.slow
def test_an_averaged_fit_resumes_bit_for_bit():
    settings = *RUN, "trainer.callbacks=[WeightAveraging]"
    whole, stopped = tiny_fit(*settings), tiny_fit(*settings, "trainer.max_steps=3")
    resumed = epi.fit(ckpt_path=stopped["checkpoint"])
    assert not differences(*(learned_state(it["checkpoint"]) for it in (whole, resumed)))
    assert epi.evaluate(whole["checkpoint"], episodes=2) == whole["metrics"]


@pytest.mark.parametrize(
    "config",
    [
        *("examples/pendulums", "examples/drones", "examples/arm", "mujoco_ant"),
        pytest.param("speed_limit/hopper", marks=pytest.mark.slow),
    ],
)
def test_a_model_and_its_data_train_alike_after_pickling(config):
    """Lightning pickles them for each rank that it spawns."""
    model, data = tiny_build(config)
    sent = pickle.dumps((model, data))
    for run in ((model, data), received := pickle.loads(sent)):
        quiet_trainer(max_steps=1, enable_checkpointing=False, limit_val_batches=0).fit(*run)
        run[1].own.close()
    assert not differences(model.state_dict(), received[0].state_dict())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "config"),
    [("ddp_fork", "mujoco_ant"), ("ddp_spawn", "examples/pendulums")],
)
def test_ranks_that_lightning_starts_send_their_weights_home(strategy, config):
    script = Path(__file__).with_name("launching_script.py")
    subprocess.run([sys.executable, script, strategy, config], check=True, timeout=300)
    at_home, stored = torch.load("at_home.pt"), learned_state("of_the_ranks.ckpt")
    assert stored["/run/frames"] == 2 * 3 * 48
    assert not differences(at_home, epi.load_policy("of_the_ranks.ckpt").state_dict())
    assert (
        distance(at_home[LAST_LAYER], tiny_build(config)[0].policy.state_dict()[LAST_LAYER]) > 0.5
    )
