"""The project under a Trainer of the user's own, and Lightning's keys under `fit`."""

import logging
import os
import re
import shutil
import socket
from pathlib import Path

import pytest
import torch
from lightning import Callback
from lightning.fabric.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from support import (
    ROOT,
    TESTS,
    TINY,
    differences,
    learned_state,
    manual_code,
    quiet_trainer,
    read_csv,
    tiny_build,
    tiny_fit,
)
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import epi_lightning as epi
from epi_lightning.tasks._settings import load_config
from epi_lightning.training._ranks import Ranks, trainer_placement

pytestmark = pytest.mark.filterwarnings("ignore:.*smaller than the logging interval")


def column(path, name):
    return [float(row[name]) for row in read_csv(path) if row[name]]


def test_the_manuals_trainer(monkeypatch):
    build = epi.build
    monkeypatch.setattr(epi, "build", lambda name, _: build(name, [*TINY, "iterations=4"]), False)
    exec(manual_code("lightning.md")[0], names := {})
    trainer, path = names["trainer"], names["trainer"].checkpoint_callback.best_model_path
    costs = column("logs/lightning_logs/version_0/metrics.csv", "evaluation/cost")
    assert trainer.global_step == 4 and len(costs) == 5 and costs[-1] == costs[-2]
    assert path.endswith(f"step={costs.index(min(costs)) + 1}.ckpt")
    inputs = torch.randn(3, 2, names["best"].task.observation_dim), torch.rand(3)
    assert torch.equal(names["best"](*inputs), epi.load_policy(path)(*inputs))
    assert epi.evaluate(path, episodes=2)["episodes"] == 2
    assert list(Path("logs").rglob("z_trajectory/000004.png"))


def test_a_step_is_an_iteration_for_callbacks_and_for_several_loggers():
    seen, steps = [], []

    class Watcher(Callback):
        def on_before_optimizer_step(self, *_):
            steps.append(1)

        def on_train_batch_end(self, trainer, *_):
            seen.append((trainer.global_step, int(trainer.callback_metrics["frames"])))

    branch, picture = epi.callbacks.ActiveBranch(), epi.callbacks.ZTrajectory(every=2)
    loggers = [CSVLogger("csv"), TensorBoardLogger("board")]
    trainer = quiet_trainer(
        max_steps=5, logger=loggers, log_every_n_steps=1, callbacks=[picture, Watcher(), branch]
    )
    trainer.fit(*tiny_build("mpe_target", "iterations=40", "algorithm.z_offset=2"))
    assert seen == [(step, 48 * step) for step in range(1, 6)] and len(steps) > 5
    table = Path(loggers[0].log_dir, "metrics.csv")
    events = EventAccumulator(loggers[1].log_dir).Reload()
    logged = [event.value for event in events.Scalars("loss/vgi")]
    assert len(logged) == 5 and column(table, "loss/vgi") == pytest.approx(logged)
    assert [event.step for event in events.Scalars("evaluation/cost")] == [0, 2, 4]
    assert [event.step for event in events.Images("z/trajectory")] == [1, 3, 4]
    assert list(branch.shares.values()) == [1, 1] and len(picture.series["z"]) == 12


@pytest.mark.slow
def test_fit_and_a_trainer_resume_each_other_bit_for_bit():
    settings = "mpe_target", "iterations=6", "evaluation.every=2"
    whole = learned_state(tiny_fit(*settings)["checkpoint"])
    stopped = tiny_fit(*settings, "trainer.max_steps=1")["checkpoint"]
    saver = ModelCheckpoint("saved", save_top_k=-1)
    trainer = quiet_trainer(max_steps=4, callbacks=[saver])
    trainer.fit(*tiny_build(*settings), ckpt_path=stopped)
    assert trainer.global_step == 4
    again = quiet_trainer(enable_checkpointing=False)
    again.fit(
        *epi.build(ckpt_path="saved/epoch=0-step=2.ckpt"), ckpt_path="saved/epoch=0-step=2.ckpt"
    )
    again.save_checkpoint("end.ckpt", weights_only=False)
    for path in ("end.ckpt", epi.fit(ckpt_path=saver.best_model_path)["checkpoint"]):
        ours, theirs = (
            {key: value for key, value in state.items() if "/best" not in key}
            for state in (whole, learned_state(path))
        )
        assert not differences(ours, theirs)


@pytest.mark.parametrize(("name", "kind"), [("epi", "EPI"), ("sac_lag", "SACLag")])
def test_format_1_goes_through_lightnings_own_doors(name, kind):
    path = TESTS / "fixtures" / "format-1" / name / "checkpoints" / "last.ckpt"
    stored = torch.load(path, weights_only=True)
    loaded = getattr(epi, kind).load_from_checkpoint(path)
    weights = {k: v for k, v in stored["state_dict"].items() if k.startswith("policy.")}
    assert not differences(weights, loaded.policy.state_dict(prefix="policy."))
    model, data = epi.build(ckpt_path=path)
    trainer = quiet_trainer()
    trainer.fit(model, data, ckpt_path=path)
    assert trainer.global_step == stored["config"]["iterations"] > stored["run"]["iteration"]
    shutil.copytree(path.parents[1], "run")
    finished = getattr(epi, kind).load_from_checkpoint(epi.fit(ckpt_path="run")["checkpoint"])
    assert not differences(model.state_dict(), finished.state_dict())
    with pytest.raises(epi.EpiError, match=f"holds the algorithm {name}, which MACPO"):
        epi.MACPO.load_from_checkpoint(path)


@pytest.mark.slow
def test_a_loaded_model_trains_on_and_weights_alone_do_not_resume(trained):
    path = trained("mpe_corridor")["checkpoint"]
    model, (_, data) = epi.EPI.load_from_checkpoint(path, actor_steps=1), tiny_build("mpe_corridor")
    trainer = quiet_trainer(callbacks=[ModelCheckpoint(".", "alone", save_weights_only=True)])
    trainer.fit(model, data)
    warm = tiny_fit("mpe_corridor", f"init_from={path}", "algorithm.actor_steps=1")["checkpoint"]
    states = [epi.load_policy(each).state_dict() for each in ("alone.ckpt", warm)]
    assert not differences(*states)
    with pytest.raises(epi.EpiError, match="holds weights alone"):
        epi.fit(ckpt_path="alone.ckpt")
    with pytest.raises(epi.EpiError, match="the model's state_dim"):
        quiet_trainer().fit(model, tiny_build("oscillator")[1])


def test_a_ranks_kept_rows_and_a_callbacks_odd_state_in_a_checkpoint(caplog):
    class Odd(Callback):
        def state_dict(self):
            return {"path": Path("a")}

    model, data = tiny_build("oscillator", "algorithm.hard_share=0")
    data.kept["pool"] = torch.arange(6.0).view(3, 2)
    quiet_trainer(max_steps=1, callbacks=[Odd(), ModelCheckpoint(".", "a")]).fit(model, data)
    assert "leave out" in caplog.text
    model, again = tiny_build("oscillator", "algorithm.hard_share=0")
    quiet_trainer(enable_checkpointing=False).fit(model, again, ckpt_path="a.ckpt")
    assert not differences(data.kept, again.kept)


@pytest.mark.slow
def test_the_manuals_subclass_and_algorithm_train():
    Path("mine.py").write_text("\n".join(manual_code("lightning.md")[1:]), encoding="utf-8")
    runs = [
        tiny_fit("mpe_target", *words)
        for words in (
            [],
            ["algorithm.name=mine.py:CosineEPI"],
            ["algorithm.name=mine.py:Reinforce", "algorithm.noise=0.2"],
        )
    ]
    assert [run["algorithm"] for run in runs] == ["epi", "CosineEPI", "Reinforce"]
    assert len({run["metrics"]["cost"] for run in runs}) == 3
    for run in runs[1:]:
        assert run["skipped_iterations"] == 0
        assert epi.evaluate(run["checkpoint"], episodes=2) == run["metrics"]


def test_an_algorithm_in_lightnings_own_style(caplog):
    indices = []

    class Mine(epi.Algorithm):
        def __init__(self, config, task, known):
            super().__init__(config, task, known)
            self.policy, self.line = self.make_policy(), torch.nn.Linear(task.state_dim, 1)
            self.add_optimiser("line", self.line, 0.1)

        def explore(self, step):
            return dict.fromkeys(("action", "mean"), self(step["observation"], step["dt"]))

        def training_step(self, batch, batch_idx):
            indices.append(batch_idx)
            loss = (self.line(batch["state"]) - 5).square().mean()
            self.log("mine", self.descend("line", loss * torch.nan if batch_idx == 1 else loss))

    overrides = dict(word.split("=") for word in TINY if "hidden" not in word)
    summary = epi.fit("oscillator", overrides | {"algorithm.name": Mine, "iterations": 8})
    losses = [e.value for e in EventAccumulator(summary["run_dir"]).Reload().Scalars("mine")]
    assert indices == list(range(8)) and losses[-1] < losses[0]
    assert summary["skipped_iterations"] == 1 and "line loss was not finite" in caplog.text
    with pytest.raises(epi.EpiError, match="cannot see a class of this script"):
        epi.fit("oscillator", {"algorithm.name": Mine, "trainer.devices": 2})


@pytest.mark.slow
def test_the_manuals_yaml_with_an_outside_logger(monkeypatch, caplog):
    for name in ("MLFLOW_DISABLE_TELEMETRY", "MLFLOW_ALLOW_FILE_STORE"):
        monkeypatch.setenv(name, "true")
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("it is not offline"))
    mlflow = pytest.importorskip("mlflow")
    page = (ROOT / "docs" / "lightning.md").read_text(encoding="utf-8")
    uri = Path("mlruns").resolve().as_uri()
    outside = f'    - {{class_path: MLFlowLogger, init_args: {{tracking_uri: "{uri}"}}}}\n'
    text = re.search(r"```yaml\n(.*?)```", page, re.DOTALL)[1]
    Path("a.yaml").write_text(text.replace("  callbacks:", f"{outside}  callbacks:"))
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "handlers", [caplog.handler])
    summary = tiny_fit("a.yaml", "run_dir=run", "trainer.enable_model_summary=true")
    costs = [row["cost"] for row in summary["history"]]
    table = "run/lightning_logs/version_0/metrics.csv"
    assert column(table, "evaluation/cost") == costs and len(set(column(table, "lr-SOAP"))) == 3
    client = mlflow.MlflowClient(uri)
    (run,) = client.search_runs([client.get_experiment_by_name("lightning_logs").experiment_id])
    assert [
        it.value for it in client.get_metric_history(run.info.run_id, "evaluation/cost")
    ] == costs
    assert list(Path("mlruns").rglob("000003.png")) and list(Path("run").glob("events.*"))
    assert "Profiler Report" in caplog.text


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("trainer.callbacks=[EarlyStoping]", "no logger or callback 'EarlyStoping'"),
        ("trainer.callbacks=[EarlyStopping]", "cannot make a EarlyStopping.*monitor"),
        ("trainer.logger=pathlib.Path", "is not a Lightning Logger"),
    ],
)
def test_a_wrong_class_path_is_refused_and_leaves_no_folder(override, cause, tmp_path):
    with pytest.raises(epi.EpiError, match=cause):
        tiny_fit("oscillator", "run_dir=run", override)
    assert not list(tmp_path.iterdir())


def test_trainer_keys_speak_and_leave_nothing_behind(monkeypatch, caplog, capsys):
    for name, value in {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "a", "SLURM_JOB_ID": "1"}.items():
        monkeypatch.setenv(name, value)
    Path("hpc_ckpt_1.ckpt").write_text("loading this would fail")
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "handlers", [caplog.handler])
    monkeypatch.setenv("PYGAME_HIDE_SUPPORT_PROMPT", "hide")  # as importing Gymnasium does
    before = dict(os.environ)
    keys = (f"trainer.{key}=true" for key in ("deterministic", "enable_model_summary"))
    assert tiny_fit("oscillator", "run_dir=.", *keys)["status"] == "finished"
    assert "Trainable params" in caplog.text + capsys.readouterr().out
    assert not torch.are_deterministic_algorithms_enabled() and dict(os.environ) == before


def test_apples_mps_is_never_used(monkeypatch, caplog):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    config = load_config("oscillator", ["trainer.accelerator=auto"])
    assert trainer_placement(config, Ranks(0, 1, 1, False))["accelerator"] == "cpu"
    trainer = quiet_trainer(accelerator="auto", enable_checkpointing=False)
    assert trainer.strategy.root_device.type == "mps"
    trainer.fit(*tiny_build("oscillator"))
    assert trainer.global_step == 3 and "training on the CPU" in caplog.text


def test_adams_state_is_restored_on_the_device_that_the_model_has_moved_to(monkeypatch):
    """The meta device stands in for a GPU."""
    stopped = tiny_fit("oscillator", "algorithm.optimiser=adam", "trainer.max_steps=1")
    model, data = epi.build(ckpt_path=stopped["checkpoint"])
    trainer = quiet_trainer(enable_checkpointing=False, num_sanity_val_steps=0)

    def move():
        trainer.strategy._root_device = torch.device("meta")
        for parameter in model.parameters():
            torch.utils.swap_tensors(parameter, torch.nn.Parameter(parameter.to("meta").detach()))

    monkeypatch.setattr(trainer.strategy, "model_to_device", move)
    monkeypatch.setattr(trainer.strategy, "teardown", lambda: None)
    monkeypatch.setattr(trainer.fit_loop, "run", lambda: None)
    trainer.fit(model, data, ckpt_path=stopped["checkpoint"])
    states = [state for optimiser in trainer.optimizers for state in optimiser.state.values()]
    assert {state["step"].device.type for state in states} == {"meta"}
