"""Stable-Baselines3's PPO on stock/walker, beside our policy.

    pip install -e '.[benchmarks,box2d]'
    python benchmarks/walker_peer.py [--seconds 840] [RUN]

PPO pays for each step that nears the limit on the lean. Both are scored as in stock.py, and their
rows go to results/peers.csv.
"""

import argparse
import time
from typing import Any

import gymnasium
import torch
from plants import fit_seconds
from rows import add_peer
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from stock import EPISODES, score
from torch import Tensor

import epi_lightning as epi
from epi_lightning.systems.core._episodes import Controller

FREE_LEAN, PENALTY = 0.6, 5.0  # rad, and reward for each rad beyond that
COPIES, RATE = 16, 6e-4


class Upright(gymnasium.Wrapper):
    def step(self, action: Any) -> tuple:
        seen, reward, *rest = self.env.step(action)
        return seen, float(reward) - PENALTY * max(0.0, abs(seen[0]) - FREE_LEAN), *rest


def train(seed: int, seconds: float) -> Controller:
    """The learning rate falls to 0 as the CPU seconds run out."""

    def left(*_: Any) -> float:
        return max(0.0, 1 - time.process_time() / seconds)

    copies = VecNormalize(make_vec_env("BipedalWalker-v3", COPIES, seed, wrapper_class=Upright))
    settings = {"n_steps": 512, "batch_size": 512, "policy_kwargs": {"log_std_init": -0.5}}
    model = PPO("MlpPolicy", copies, lambda _: RATE * left(), seed=seed, device="cpu", **settings)
    model.learn(10**9, callback=lambda *_: left() > 0)
    print(f"PPO took {model.num_timesteps:,} steps.")

    def act(seen: Tensor, dt: Tensor) -> Tensor:
        action, _ = model.predict(copies.normalize_obs(seen[:, 0].numpy()), deterministic=True)
        return torch.from_numpy(action)[:, None]

    return act


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", nargs="?", help="trained on stock/walker")
    parser.add_argument("--seed", type=int, default=201)
    parser.add_argument("--seconds", type=float, default=840, help="of CPU time, for PPO")
    asked = parser.parse_args()
    torch.set_num_threads(1)
    controllers = {"Stable-Baselines3's PPO": (train(asked.seed, asked.seconds), asked.seconds)}
    if asked.run:
        controllers["EPI"] = epi.load_policy(asked.run, physical=True), fit_seconds(asked.run)
    for label, (policy, seconds) in controllers.items():
        result, violating = score("walker", policy)
        figures = {"violating": violating, "episodes": EPISODES, "cpu_seconds": seconds}
        add_peer("walker", label, cost=-result, **figures)
