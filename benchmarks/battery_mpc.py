"""do-mpc on examples/home_battery, beside our policy, with the same preview of held-out days.

    pip install do-mpc
    python benchmarks/battery_mpc.py [RUN] [--episodes 100]

The cost is minus the earnings, as a share of perfect foresight's. Rows go to results/peers.csv.
"""

import argparse
import time
import warnings

import numpy as np
import torch
from plants import fit_seconds
from rows import add_peer

import epi_lightning as epi
from epi_lightning.optimum._search import optimal_costs
from epi_lightning.systems.core._metrics import evaluation_scenarios
from epi_lightning.systems.kernel._simulate import evaluation_episodes
from epi_lightning.tasks._settings import open_config

with warnings.catch_warnings(action="ignore"):  # of its own optional packages
    import do_mpc
warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")

HORIZON, CLEAR = 12, 1e-4  # hours, and kWh from each limit


class MPC:
    """Each plan ends half full: at midnight if that is in view, and else at its own end."""

    def __init__(self) -> None:
        model = do_mpc.model.Model("discrete")
        energy, power = model.set_variable("_x", "energy"), model.set_variable("_u", "power")
        for name in ("price", "least"):
            model.set_variable("_tvp", name)
        model.set_rhs("energy", energy + power - 0.015 * power**2)
        model.setup()  # which makes new symbols
        energy, power = model.x["energy"], model.u["power"]
        after, price, least = (
            energy + power - 0.015 * power**2,
            model.tvp["price"],
            model.tvp["least"],
        )
        self.mpc = mpc = do_mpc.controller.MPC(model)
        mpc.set_param(n_horizon=HORIZON, t_step=1, store_full_solution=False)
        mpc.settings.supress_ipopt_output()
        mpc.set_objective(lterm=price * power, mterm=0 * energy)
        mpc.set_rterm(power=0)
        mpc.bounds["lower", "_u", "power"], mpc.bounds["upper", "_u", "power"] = -4, 4
        mpc.set_nl_cons("empty", least - after, ub=-CLEAR)
        mpc.set_nl_cons("full", after - 10, ub=-CLEAR)
        self.plan = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda _: self.plan)
        mpc.setup()
        mpc.set_initial_guess()

    def decide(self, energy: float, *rest: float) -> float:
        *prices, seconds = rest
        last = min(HORIZON, 24 - round(seconds / 3600)) - 1
        for hour, price in enumerate(prices):
            self.plan["_tvp", hour] = [price * (hour <= last), 5 if hour == last else 1]
        self.mpc.reset_history()
        return np.clip(self.mpc.make_step(np.array([[energy]])).item() / 4, -1, 1)

    def __call__(self, seen: torch.Tensor, dt: torch.Tensor) -> torch.Tensor:
        return torch.tensor([self.decide(*it) for it in seen[:, 0].tolist()])[:, None, None]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", nargs="?")
    parser.add_argument("--episodes", type=int, default=100)
    arguments = parser.parse_args()
    system = open_config("examples/home_battery")[1]
    mpc, began = MPC(), time.process_time()
    record = evaluation_episodes(system, mpc, arguments.episodes, 0)
    runs = {
        "do-mpc": (record, {"seconds_a_decision": (time.process_time() - began) / record.dt.size})
    }
    best = optimal_costs(system, evaluation_scenarios(system, record, 0), record).mean()
    if arguments.run:
        record = evaluation_episodes(system, epi.load_policy(arguments.run), arguments.episodes, 0)
        runs["EPI"] = record, {"cpu_seconds": fit_seconds(arguments.run)}
    for name, (record, times) in runs.items():
        counts = {"violating": record.violated.any(0).sum(), "episodes": arguments.episodes}
        add_peer("home_battery", name, cost=record.cost.mean() / -best, **counts, **times)


if __name__ == "__main__":
    main()
