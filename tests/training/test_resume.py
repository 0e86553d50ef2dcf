import errno
import json
import shutil
from pathlib import Path

import pytest
import torch
from support import ALL_ALGORITHMS, TESTS, differences, learned_state, read_csv, tiny_fit
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import epi_lightning
from epi_lightning import EpiError
from epi_lightning.algorithms.core._stored import VERSION

FORMATS = sorted(int(path.name[7:]) for path in (TESTS / "fixtures").glob("format-*"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL_ALGORITHMS)
@pytest.mark.parametrize("config", ["mpe_predator_prey", "mujoco_ant"])
def test_a_resumed_run_ends_bit_for_bit_where_the_unbroken_one_does(name, config):
    settings = [
        f"algorithm.name={name}",
        "iterations=7",
        "evaluation.every=2",
        "task.noise.variance=1e-4",
        "trainer.logger=false",
    ]
    settings += ["algorithm.replay_iterations=2"] * (name in ("epi", "sac_lag"))
    whole, stopped = tiny_fit(config, *settings), tiny_fit(config, *settings, "trainer.max_steps=3")
    assert (stopped["status"], stopped["iteration"]) == ("stopped", 3)
    resumed = epi_lightning.fit(ckpt_path=stopped["checkpoint"])
    assert resumed["run_dir"] == stopped["run_dir"]
    assert not differences(learned_state(whole["checkpoint"]), learned_state(resumed["checkpoint"]))


def test_a_finished_run_extends_and_tensorboard_carries_on():
    checkpoint = tiny_fit("oscillator", "run_dir=run")["checkpoint"]
    assert epi_lightning.fit(ckpt_path=checkpoint)["iteration"] == 3
    assert epi_lightning.fit(overrides=["iterations=5"], ckpt_path=checkpoint)["iteration"] == 5
    steps = [event.step for event in EventAccumulator("run").Reload().Scalars("loss/actor")]
    assert steps == [48, 96, 144, 192, 240]
    with pytest.raises(EpiError, match="has run 5"):
        epi_lightning.fit(overrides=["iterations=4"], ckpt_path=checkpoint)


def test_resuming_from_the_best_checkpoint_leaves_the_last_alone():
    before = Path(tiny_fit("oscillator", "run_dir=run")["checkpoint"]).read_bytes()
    resumed = epi_lightning.fit(overrides=["iterations=5"], ckpt_path="run/checkpoints/best.ckpt")
    assert Path(resumed["run_dir"]).name == "run-2"
    assert Path("run/checkpoints/last.ckpt").read_bytes() == before


def test_a_warm_start_takes_the_weights_alone(trained):
    source = trained("mpe_corridor")["checkpoint"]
    warm = tiny_fit(
        "mpe_formation",
        f"init_from={source}",
        "iterations=1",
        "algorithm.actor_rate=1e-9",
        "seed=5",
    )
    weights = [
        epi_lightning.load_policy(path).network.state_dict()
        for path in (source, warm["checkpoint"])
    ]
    torch.testing.assert_close(*weights)
    assert learned_state(warm["checkpoint"])["/optimisers/actor/state/0/step"] == 2


@pytest.mark.parametrize(
    ("config", "override", "named"),
    [
        (
            "mpe_target",
            "seed=113",
            r"task.name is mujoco_ant in the checkpoint and mpe_target here",
        ),
        (
            "mujoco_ant",
            "task.partition=2x4d",
            "task.partition is 2x4 in the checkpoint and 2x4d here",
        ),
        ("mujoco_ant", "task.observation=local", "observation size is 29 in the checkpoint and 21"),
        (
            "mujoco_ant",
            "algorithm.name=cbf",
            "algorithm.name is epi in the checkpoint and cbf here",
        ),
        ("mujoco_ant", "algorithm.actor_hidden=[9, 8]", r"policy.*\(2, 1, 8\) in the checkpoint"),
    ],
)
def test_a_checkpoint_that_does_not_fit_names_the_difference(
    trained, config, override, named, tmp_path
):
    with pytest.raises(EpiError, match=named):
        tiny_fit(config, override, "run_dir=new", ckpt_path=trained("mujoco_ant")["checkpoint"])
    assert not list(tmp_path.iterdir())


class Foreign:
    pass


def test_unreadable_checkpoints_get_clear_errors(trained):
    good = Path(trained("oscillator")["checkpoint"])
    data, middle = good.read_bytes(), good.stat().st_size // 10
    Path("cut").write_bytes(data[: len(data) // 2])
    Path("flipped").write_bytes(data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :])
    Path("empty").touch()
    torch.save({"state_dict": {}}, "other")
    torch.save(Foreign(), "pickled")
    torch.save(torch.load(good, weights_only=True) | {"version": VERSION + 1}, "newer")
    for name, cause in {
        "cut": "truncated",
        "flipped": "damaged",
        "empty": "truncated",
        "other": "not an epi_lightning checkpoint",
        "pickled": "not an epi_lightning checkpoint",
        "newer": "Upgrade",
        "absent": "No such file",
    }.items():
        with pytest.raises(EpiError, match=cause):
            epi_lightning.load_policy(name)


def test_a_full_disk_leaves_the_last_good_checkpoint(monkeypatch, caplog):
    stopped = tiny_fit(
        "oscillator", "run_dir=run", "iterations=6", "trainer.max_steps=2", "checkpoint_seconds=0"
    )
    write = Path.write_bytes

    def half_then_full(path, data):
        write(path, data[: len(data) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", half_then_full)
        with pytest.raises(EpiError, match="No space left"):
            epi_lightning.fit(ckpt_path=stopped["checkpoint"])
    assert "Training goes on" in caplog.text
    assert sorted(path.name for path in Path("run/checkpoints").iterdir()) == [
        "best.ckpt",
        "last.ckpt",
    ]
    assert learned_state(stopped["checkpoint"])["/run/iteration"] == 2
    assert epi_lightning.fit(ckpt_path=stopped["checkpoint"])["status"] == "finished"


@pytest.mark.parametrize("version", FORMATS)
@pytest.mark.parametrize("name", ALL_ALGORITHMS)
def test_every_stored_format_opens_whole(version, name):
    """The fixtures are tiny runs, stopped halfway. They must never be regenerated."""
    shutil.copytree(TESTS / "fixtures" / f"format-{version}" / name, "run")
    page = epi_lightning.report("run", "report") if name == "epi" else None
    stored = epi_lightning.fit(
        "run/config.yaml", ckpt_path="run"
    )  # its config stops it where it is
    recorded = (TESTS / "fixtures" / f"format-{version}" / name / "summary.json").read_text()
    assert stored["metrics"]["cost"] == pytest.approx(
        json.loads(recorded)["metrics"]["cost"], rel=1e-4
    )
    assert epi_lightning.fit(ckpt_path="run")["status"] == "finished"
    assert page is None or "oscillator" in page.read_text(encoding="utf-8")


def test_a_stored_sweep_reports_the_rows_that_it_recorded():
    stored = TESTS / "fixtures" / "format-1" / "sweep"
    epi_lightning.report(stored, "report")
    recorded, reported = read_csv(stored / "results.csv"), read_csv("report/runs.csv")
    assert len(recorded) == len(reported) == 1
    assert recorded[0].items() <= reported[0].items()
