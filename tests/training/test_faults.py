import pytest
import torch
from support import ALL_ALGORITHMS, differences, learned_state, learner, tiny_fit

from epi_lightning import EPI, EpiError

CRITICS_NEVER_REST = "algorithm.return_trace=0.9"


def weights(algorithm):
    return {name: value.clone() for name, value in algorithm.state_dict().items()}


@pytest.mark.parametrize("name", ALL_ALGORITHMS)
def test_a_bad_batch_changes_nothing_and_names_what_broke_first(name):
    algorithm, batches = learner("mpe_target", f"algorithm.name={name}")
    algorithm.training_step(next(batches))
    good, before = next(batches), weights(algorithm)
    for key, quantity, value in [
        ("observation", "observation", torch.nan),
        ("action", "action", torch.inf),
        (("next", "cost_rate"), "cost", 1e30),
        (("next", "constraint"), "constraint", torch.nan),
    ]:
        batch = good.clone()
        batch[key][1, 4] = value
        batch["observation"][1, 5:] = torch.nan
        assert algorithm.training_step(batch) == {"fault": quantity}
    assert not differences(before, weights(algorithm))


@pytest.mark.parametrize("name", ALL_ALGORITHMS)
def test_a_bad_gradient_never_reaches_the_actors(name):
    algorithm, batches = learner("mpe_target", f"algorithm.name={name}")
    actors = getattr(algorithm, "actors", algorithm.policy.network)
    for parameter in actors.parameters():
        parameter.register_hook(lambda gradient: gradient * torch.nan)
    before = weights(actors)
    fault = algorithm.training_step(next(batches))["fault"]
    assert fault.startswith("actor") and fault.endswith("gradient")
    assert not differences(before, weights(actors))


def break_the_critic_loss(monkeypatch, iterations, total):
    target_loss = EPI.target_loss

    def faulty(self, *arguments):
        loss, metrics = target_loss(self, *arguments)
        return loss * torch.nan if round(self.progress * total) + 1 in iterations else loss, metrics

    monkeypatch.setattr(EPI, "target_loss", faulty)


def test_isolated_faults_are_named_and_skipped(monkeypatch, caplog):
    break_the_critic_loss(monkeypatch, {2, 3, 5}, 6)
    summary = tiny_fit("oscillator", "iterations=6", CRITICS_NEVER_REST)
    assert (summary["status"], summary["skipped_iterations"]) == ("finished", 3)
    assert "critic loss was not finite in iteration 5" in caplog.text


def test_a_run_of_faults_stops_the_run_with_a_sound_checkpoint(monkeypatch):
    break_the_critic_loss(monkeypatch, {3, 4, 5, 6}, 9)
    with pytest.raises(EpiError, match="critic loss was not finite in iteration 5"):
        tiny_fit(
            "oscillator", "iterations=9", CRITICS_NEVER_REST, "run_dir=run", "checkpoint_seconds=0"
        )
    saved = learned_state("run/checkpoints/last.ckpt")
    assert all(value.isfinite().all() for value in saved.values() if torch.is_tensor(value))
