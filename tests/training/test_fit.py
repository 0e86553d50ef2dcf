import inspect
import json
import subprocess
from pathlib import Path

import pytest
import torch
from lightning import Trainer
from support import COMMAND, TINY, differences, learned_state, run_command, tiny_fit
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import epi_lightning
from epi_lightning.algorithms.epi._algorithm import EPI
from epi_lightning.cli._main import main
from epi_lightning.config.schema._run import TRAINER_ALTERNATIVES, TRAINER_KEYS
from epi_lightning.tasks._settings import load_config


@pytest.mark.slow
def test_the_command_line_from_fit_to_evaluate(tmp_path):
    folder = tmp_path / "mon équipe" / "run 1"
    done = run_command(
        "fit",
        "--config",
        "mujoco_ant",
        *TINY,
        "--run_dir",
        folder,
        "--trainer.enable_progress_bar",
        "true",
    )
    assert done.returncode == 0, done.stderr
    assert str(folder) in done.stdout and "violation_rate" in done.stdout
    assert all(word in done.stderr for word in ("cost", "violations", "left"))
    assert all("Run folder" in line or "%|" in line for line in done.stderr.splitlines() if line)
    assert [path.name for path in tmp_path.iterdir()] == ["mon équipe"]
    assert load_config(folder / "config.yaml").run_dir == str(folder)
    assert sorted(path.name for path in (folder / "checkpoints").iterdir()) == [
        "best.ckpt",
        "last.ckpt",
    ]

    alone = (folder / "checkpoints" / "last.ckpt").rename(tmp_path / "alone.ckpt")
    metrics = json.loads(run_command("evaluate", alone, "--json", "--episodes", "2").stdout)
    assert metrics == json.loads((folder / "summary.json").read_text())["metrics"]
    assert {
        "cost",
        "violation_rate",
        "violation_rate_at_decisions",
        "score",
        "distance",
        "fall_rate",
    } < set(metrics)


def test_tensorboard_counts_environment_steps(trained):
    events = EventAccumulator(trained("mpe_corridor")["run_dir"]).Reload()
    tags = ["branch/constraint", "branch/return", "z/mean", "z/clipped", "speed/steps_per_second"]
    tags += [f"loss/{name}" for name in ("target", "residual", "vgi", "actor")]
    for tag in (*tags, "model/dynamics_error", "model/cost_error"):
        assert [event.step for event in events.Scalars(tag)] == [48, 96, 144]
    for tag in ("evaluation/cost", "evaluation/violation_rate"):
        assert [event.step for event in events.Scalars(tag)] == [48, 96, 144]
    assert events.Images("z/trajectory")[-1].step == 144


def test_every_batch_comes_from_the_current_policy(monkeypatch):
    errors, step = [], EPI.training_step

    def watched(self, batch):
        features = self.policy.features(batch["observation"][:, 3], batch["dt"][:, 3])
        errors.append((self.policy.mean(features) - batch["mean"][:, 3]).abs().max().item())
        return step(self, batch)

    monkeypatch.setattr(EPI, "training_step", watched)
    tiny_fit("mpe_target", "iterations=4")
    assert len(errors) == 4 and max(errors) < 1e-7  # the compiled loop rounds in its own way


@pytest.mark.slow
def test_a_new_run_never_overwrites_an_old_one_and_the_seed_decides_it():
    first = tiny_fit("mpe_target", "run_dir=run")
    files = {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}
    again, other = (tiny_fit("mpe_target", "run_dir=run", *seed) for seed in ([], ["seed=1"]))
    assert [Path(run["run_dir"]).name for run in (again, other)] == ["run-2", "run-3"]
    assert files == {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}
    assert not differences(learned_state(first["checkpoint"]), learned_state(again["checkpoint"]))
    assert first["metrics"] != other["metrics"]


def test_the_best_checkpoint_is_the_safest_then_the_cheapest(monkeypatch):
    standings = iter([(0.5, 1.0), (0.0, 9.0), (0.0, 5.0), (0.1, 0.1), (0.0, 6.0)])
    monkeypatch.setattr(
        "epi_lightning.training.collection._rollouts.summarise",
        lambda *_: dict(zip(("violation_rate", "cost"), next(standings), strict=True)),
    )
    tiny_fit("oscillator", "run_dir=run", "iterations=5", "evaluation.every=1")
    assert torch.load("run/checkpoints/best.ckpt", weights_only=True)["run"]["iteration"] == 3


def test_late_candidates_for_the_best_are_compared_on_many_episodes(monkeypatch):
    # By iteration. The second looks best on 32 episodes, and the last is best on many.
    quick = [(0.5, 1.0), (0.0, 1.0), *[(0.0, 3.0)] * 6, (0.5, 1.0), (0.0, 2.0)]
    confirmed, sizes = [(0.02, 1.0), (0.0, 2.0)], []

    def scripted(system, record):
        sizes.append(len(record.cost))
        standing = (quick if sizes[-1] == 32 else confirmed).pop(0)
        return dict(zip(("violation_rate", "cost"), standing, strict=True))

    monkeypatch.setattr("epi_lightning.training.collection._rollouts.summarise", scripted)
    automatic = "evaluation.episodes=0", "evaluation.final_episodes=0"
    summary = tiny_fit("oscillator", "run_dir=run", "iterations=10", *automatic)
    assert torch.load("run/checkpoints/best.ckpt", weights_only=True)["run"]["iteration"] == 10
    assert sizes == [32] * 10 + [500] * 2 and summary["metrics"]["episodes"] == 1000


@pytest.mark.parametrize("gap", [100, -100], ids=["safe", "unsafe"])
def test_an_unsafe_run_never_ends_quietly(gap, caplog, capsys):
    summary = tiny_fit("oscillator", f"task.gap={gap}", "iterations=1", "run_dir=run")
    verdict = json.loads(Path("run/summary.json").read_text())["verdict"]
    assert verdict == summary["verdict"] and verdict["safe"] == (gap > 0)
    assert (verdict["sentences"][0] in caplog.text) == (gap < 0)
    assert main(["fit", "--ckpt_path", "run"]) == 0
    words = capsys.readouterr().out
    assert verdict["sentences"][0] in words and ("NOT SAFE" in words.split("\n")[0]) == (gap < 0)


def test_the_listed_trainer_keys_are_lightnings():
    assert {*TRAINER_KEYS, *TRAINER_ALTERNATIVES} < set(inspect.signature(Trainer).parameters)


def test_lightning_gets_the_trainer_settings():
    summary = tiny_fit("oscillator", "iterations=100000", "trainer.max_time=00:00:00:01")
    assert summary["status"] == "stopped"


def test_evaluation_takes_other_clocks_but_no_other_policy(trained):
    checkpoint = trained("mpe_corridor")["checkpoint"]
    assert epi_lightning.rollout(checkpoint, ["task.clock.dt=0.5"])["dt"].tolist() == [[0.5] * 10]
    with pytest.raises(epi_lightning.EpiError, match=r"override task\.\* only"):
        epi_lightning.evaluate(checkpoint, ["algorithm.discount=0.1"])
    with pytest.raises(
        epi_lightning.EpiError, match="observation size is 18 in the checkpoint and 14 here"
    ):
        epi_lightning.evaluate(checkpoint, ["task.obstacles=[]"])


def test_a_reader_that_leaves_early_causes_no_traceback():
    with subprocess.Popen([*COMMAND, "list"], stdout=-1, stderr=-1, text=True) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 1)
