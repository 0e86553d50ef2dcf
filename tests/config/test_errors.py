import re
import subprocess
import sys
from pathlib import Path

import pytest

from epi_lightning.cli._main import _VERBS, main
from epi_lightning.tasks._settings import load_config

TASK = "task:\n  name: mpe_target\n"
BOMB = "a0: &a0 [1, 1]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]\n" for i in range(9)
)
LOOPS = "".join(f"    a{i}: '" + f"${{.a{i + 1}}}" * 5 + "'\n" for i in range(12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TASK + "iteratons: 5\n", "line 3: unknown key 'iteratons'. Did you mean 'iterations'"),
        (TASK + "  clock: {durations: 5}\n", "Did you mean 'task.clock.duration'"),
        (TASK + "z_max: 5\n", "Did you mean 'algorithm.z_max'"),
        (TASK + "trainer: {device: 2}\n", "Did you mean 'trainer.devices'"),
        (TASK + "trainer: {gradient_clip_val: 2}\n", "Set algorithm.max_gradient_norm"),
        (TASK + "trainer: {devices: 0}\n", "trainer.devices must be greater than 0"),
        (TASK + "algorithm: mapo_lag\n", "Did you mean 'mappo_lag'"),
        ("task: mpe_coridor\n", "Did you mean 'mpe_corridor'"),
        ("taks: mpe_corridor\n", "Did you mean 'task'"),
        ("task: {name: mujoco_ant, partition: 2x3}\n", "task.partition cannot be '2x3'"),
        (TASK + "seed: 1\nseed: 2\n", "line 4: duplicate key 'seed'"),
        (TASK + "seed: 1\nSeed: 2\n", "line 4: duplicate key 'Seed'"),
        ("task:\n\tname: mpe_target\n", "line 2: a tab"),
        (TASK + "  radius: 0,05\n", "line 3: task.radius = 0,05 has a comma"),
        (
            TASK + "  clock:\n    intervals: [1,5, 2,5]\n",
            "line 4: '1,5' looks like a decimal comma",
        ),
        (TASK + "  radius: .nan\n", "task.radius must be a finite number"),
        (TASK + "  radius: 1e999\n", "task.radius must be a finite number"),
        (TASK + "iterations: -3\n", "line 3: iterations must be greater than 0"),
        (TASK + "iterations: 2.5\n", "iterations must be a whole number"),
        (TASK + "seed: -1\nepisodes: ${seed}\n", "seed must be"),
        (TASK + "seed: 0\nepisodes: ${seed}\n", "episodes must be greater than 0"),
        (TASK + "seed: ${nowhere}\n", "nowhere"),
        (TASK + "  clock: {dt: 0}\n", "task.clock.dt must be greater than 0"),
        (TASK + "  clock: {intervals: [0.1, -1]}\n", "task.clock.intervals must be greater than 0"),
        (TASK + "  clock: {steps: 600}\n", "do not fit in task.clock.duration"),
        (TASK + "  goals: [[0, 1]]\n", "task.goals has 1 entries"),
        (
            TASK + "algorithm: {z_min: 3, z_max: 3}\n",
            r"z_min \(3.0\) must be below algorithm.z_max",
        ),
        (TASK + "algorithm: {safety: 2}\n", "algorithm.safety must be true or false"),
        (TASK + "version: 99\nnovelty: 1\n", "newer"),
        (TASK + "seed: !!python/object/apply:os.getpid []\n", "tag"),
        ("seed:1\n", "a space after the colon"),
        ("", "is empty"),
        ("# nothing\n---\n", "is empty"),
        (TASK + "#" * 1_000_001, "larger than the limit"),
        ("a: " + "[" * 5000 + "]" * 5000, "nested deeper than the limit"),
        (BOMB, "limit of 100,000 values"),
        ("a: &a [*a]\n", "nested deeper than the limit"),
        ("task:\n  name: a:B\n  arguments:\n" + LOOPS, "references"),
        (TASK + "episodes: 1e12\n", "episodes=.* memory"),
        (TASK + "algorithm: {critic_hidden: [1e7, 1e7]}\n", "algorithm.critic_hidden.* memory"),
        (TASK + "algorithm: {minibatch: 1e13}\n", "algorithm.minibatch.* memory"),
        (TASK + "  clock: {dt: 1e-9}\n", "steps an episode; the limit"),
        (TASK + "  random_layout: {agents: 1e6}\n", "agents and obstacles; the limit"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_bad_config_is_refused_before_any_folder_is_made(text, message, capsys, tmp_path):
    Path("bad.yaml").write_text(text)
    assert main(["fit", "--config", "bad.yaml"]) == 2
    assert re.search(message, capsys.readouterr().err)
    assert [path.name for path in tmp_path.iterdir()] == ["bad.yaml"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fti", "Did you mean 'fit'"),
        ("fit", "give --config"),
        ("fit --config mpe_taget", "Did you mean 'mpe_target'"),
        ("fit --config mpe_target --print-config", "Did you mean '--print_config'"),
        ("fit --config mpe_target --sed 3", "Did you mean 'seed'"),
        ("fit --config mpe_target algorithm.actor_hidden=[1,", "override algorithm.actor_hidden"),
    ],
)
def test_a_bad_command_line(words, message, capsys):
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err


def test_overrides_in_every_form_and_print_config(capsys):
    words = (
        "fit --task.gap -.5 seed=4 --config conf/oscillator.yaml --iterations=1e2 --print_config"
    )
    assert main(words.split()) == 0
    Path("printed.yaml").write_text(capsys.readouterr().out)
    assert load_config("printed.yaml") == load_config(
        "oscillator", {"task.gap": -0.5, "seed": 4, "iterations": 100}
    )


@pytest.mark.parametrize("verb", _VERBS)
def test_every_verb_has_help_with_an_example(verb, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([verb, "--help"])
    assert f"examples:\n  python -m epi_lightning {verb}" in capsys.readouterr().out


def test_help_listing_and_config_errors_import_no_numerical_library():
    script = (
        "import sys; from epi_lightning.cli._main import main\n"
        "commands = '--help', 'list', 'fit -c oscillator sed=1', 'check -c x'\n"
        "print([main(words.split()) for words in commands])\n"
        "print({'torch', 'numpy', 'mujoco'} & set(sys.modules))"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert output.splitlines()[-2:] == ["[0, 0, 2, 2]", "set()"]
    assert all(name in output for name in ("2x4d", "mappo_lag", "paper/mujoco_ant", "z_offsets"))
