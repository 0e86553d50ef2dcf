"""Trains every shipped config for a moment. One that needs a missing extra must name it."""

import sys
import tempfile

import epi_lightning
from epi_lightning.config._shipped import shipped_configs
from epi_lightning.tasks._settings import load_config

EXTRAS = {
    "examples/mamujoco_cheetah": "examples",
    "examples/mpe2_spread": "examples",
    "stock/lunar_lander": "box2d",
    "stock/walker": "box2d",
}
BRIEF = [
    "iterations=1",
    "episodes=2",
    "risk=0.5",
    "evaluation.episodes=1",
    "evaluation.final_episodes=1",
    "trainer.enable_progress_bar=false",
    "trainer.logger=false",
]


def short_episodes(name: str) -> list[str]:
    """Only keys that the config's clock reads may be set."""
    clock = load_config(name).task.clock
    values = {"steps": 8, "duration": 8 * clock.mean_interval, "intervals": clock.intervals[:8]}
    return [f"task.clock.{key}={values[key]}" for key in clock.keys_read if key in values]


def main() -> None:
    failed = []
    for name in shipped_configs():
        with tempfile.TemporaryDirectory() as folder:
            try:
                epi_lightning.fit(name, [*BRIEF, *short_episodes(name), f"run_dir={folder}"])
            except epi_lightning.EpiError as error:
                print(f"{name}: {error}", flush=True)
                if name not in EXTRAS or f"[{EXTRAS[name]}]" not in str(error):
                    failed.append(name)
            else:
                print(f"{name}: trains", flush=True)
    if failed:
        sys.exit(f"error: these shipped configs fail: {', '.join(failed)}")


if __name__ == "__main__":
    main()
