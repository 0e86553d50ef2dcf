"""do-mpc's MPC and extended Kalman filter on an installed plant, beside our policies.

    pip install do-mpc
    python benchmarks/do_mpc_peer.py {van_der_pol,reactor} [RUN] [--episodes 200]

The plant is conf/plants/PLANT_installed.yaml, in the package's own simulator. Every controller
meets the same starts, clocks, delays, gains and noise. Rows go to results/peers.csv.
"""

import argparse
import time
import warnings
from typing import Any

import casadi as ca
import numpy as np
import torch
from plants import fit_seconds
from rows import add_peer
from scipy.stats import norm
from torch import Tensor

import epi_lightning as epi
from epi_lightning.optimum._search import optimal_costs
from epi_lightning.systems.core._episodes import Controller, for_one_episode
from epi_lightning.systems.core._metrics import evaluation_scenarios
from epi_lightning.systems.core._system import Record
from epi_lightning.systems.kernel._simulate import evaluation_episodes
from epi_lightning.systems.ode._task import ODE
from epi_lightning.tasks._registry import build_system
from epi_lightning.tasks._settings import load_config

with warnings.catch_warnings(action="ignore"):  # of its own optional packages
    import do_mpc
warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")

SUBSTEPS = 2  # of Runge-Kutta in an interval
RISK = 1e-3  # of a violating episode, that the back-off is tuned for
TUNING_ROUNDS, TUNING_EPISODES, TUNING_SEED = 2, 16, 1
SLACK_PRICE = 1e3  # for a unit of c


def held(system: ODE) -> ca.Function:
    """The state and the cost after holding u for dt."""
    graph = system.graph
    (x, u), dt = graph.f.sx_in(), ca.SX.sym("dt")

    def rate(y: ca.SX) -> ca.SX:
        return ca.vertcat(graph.f(y[:-1], u), graph.l(y[:-1], u))

    y, h = ca.vertcat(x, 0), dt / SUBSTEPS
    for _ in range(SUBSTEPS):
        k1 = rate(y)
        k2 = rate(y + h / 2 * k1)
        k3 = rate(y + h / 2 * k2)
        y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(y + h * k3))
    return ca.Function("held", [x, u, dt], [y[:-1], y[-1]])


def make_filter(system: ODE, hold: ca.Function) -> Any:
    """It estimates the gain and the delay beside the state, and is told each interval's length."""
    model = do_mpc.model.Model("discrete")
    x = model.set_variable("_x", "x", (system.size, 1))
    gain, delay = (model.set_variable("_x", name) for name in ("gain", "delay"))
    before, u, elapsed = (model.set_variable("_u", name) for name in ("before", "u", "elapsed"))
    model.set_rhs("x", hold(hold(x, gain * before, delay)[0], gain * u, elapsed - delay)[0])
    model.set_rhs("gain", gain)
    model.set_rhs("delay", delay)
    model.set_meas("seen", x)
    model.setup()
    ekf = do_mpc.estimator.EKF(model)
    ekf.settings.t_step = system.config.clock.mean_interval
    ekf.setup()
    ekf.set_initial_guess()
    return ekf


def make_mpc(system: ODE, hold: ca.Function, horizon: int) -> tuple[Any, Any]:
    """And its parameters. A control must be safe even if it is held for the longest interval."""
    model, clock = do_mpc.model.Model("discrete"), system.config.clock
    x, u = model.set_variable("_x", "x", (system.size, 1)), model.set_variable("_u", "u")
    gain, back_off = (model.set_variable("_p", name) for name in ("gain", "back_off"))
    after, cost = hold(x, gain * u, clock.mean_interval)
    reached = after, hold(x, gain * u, clock.high)[0]
    model.set_rhs("x", after)
    model.set_expression("cost", cost)
    model.set_expression("c", ca.vertcat(*(system.graph.c(it, u) for it in reached)) + back_off)
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = horizon, clock.mean_interval
    mpc.settings.store_lagr_multiplier, mpc.settings.store_solver_stats = False, []
    mpc.settings.supress_ipopt_output()
    warm = {"warm_start_init_point": "yes", "mu_init": 1e-4, "tol": 1e-4, "max_iter": 100}
    mpc.settings.nlpsol_opts |= {f"ipopt.{key}": value for key, value in warm.items()}
    mpc.set_objective(lterm=model.aux["cost"], mterm=ca.DM(0))
    mpc.set_rterm(u=0)
    mpc.set_nl_cons("c", model.aux["c"], 0, soft_constraint=True, penalty_term_cons=SLACK_PRICE)
    mpc.bounds["lower", "_u", "u"] = system.control_low[0]
    mpc.bounds["upper", "_u", "u"] = system.control_high[0]
    mpc.scaling["_x", "x"] = system.simulator.integrator.scales.spread
    mpc.scaling["_u", "u"] = system.controls.half_range
    parameters = mpc.get_p_template(1)
    mpc.set_p_fun(lambda _: parameters)
    mpc.setup()
    return mpc, parameters


class Peer:
    """One MPC and one filter serve a batch: an episode's memory is put into them for its turn."""

    def __init__(self, system: ODE, horizon: int) -> None:
        self.system, self.hold, self.back_off = system, held(system), 0.0
        self.ekf = make_filter(system, self.hold)
        self.mpc, self.parameters = make_mpc(system, self.hold, horizon)
        config, self.noise = system.config, system.layout.sensor_noise**2
        self.ranges = np.array([*system.user.start_bounds, config.gain_range, config.delay_range])
        self.seconds: list[float] = []

    def step(self, seen: Tensor, dt: Tensor, memory: list | None) -> tuple[Tensor, list]:
        memory = memory or [{} for _ in seen]
        rows = zip(seen[:, 0].double().numpy(), dt.tolist(), memory, strict=True)
        u, controls = np.array([self.decide(*row) for row in rows]), self.system.controls
        return torch.from_numpy((u - controls.centre) / controls.half_range).view(-1, 1, 1), memory

    def estimate(self, seen: np.ndarray, elapsed: float, memory: dict[str, Any]) -> np.ndarray:
        size, ekf = len(seen), self.ekf
        if not memory:  # the ranges are the prior
            mean, variance = self.ranges.mean(1), np.ptp(self.ranges, axis=1) ** 2 / 12
            trust = variance[:size] / (variance[:size] + self.noise)
            mean[:size] += trust * (seen - mean[:size])
            variance[:size] *= 1 - trust
            memory.update(x=mean, P=np.diag(variance))
            return mean
        ekf.x0, ekf.P0 = memory["x"], memory["P"]
        inputs = np.array([[memory["before"]], [memory["u"]], [elapsed]])
        drift = np.diag(np.r_[1e-3 * self.noise, 0, 0])  # for the errors of linearising
        x = ekf.make_step(seen[:, None], inputs, drift, np.diag(self.noise)).ravel()
        x[size:] = x[size:].clip(*self.ranges[size:].T)
        memory.update(x=x, P=ekf.P0)
        return x

    def decide(self, seen: np.ndarray, elapsed: float, memory: dict[str, Any]) -> float:
        mpc = self.mpc
        mpc.reset_history()
        self.ekf.reset_history()
        began = time.process_time()
        *state, gain, delay = self.estimate(seen, elapsed, memory)
        x = np.array(state)
        if "u" in memory:  # the plan starts where the new control will arrive
            x = self.hold(x, gain * memory["u"], delay)[0].full()
            mpc.opt_x_num.master, mpc.lam_x_num, mpc.lam_g_num = memory["plan"]
        else:
            mpc.x0, mpc.u0, mpc.flags["initial_run"] = x, self.system.controls.centre, False
            mpc.set_initial_guess()
        self.parameters["_p", 0] = np.array([gain, self.back_off])
        u = mpc.make_step(x).item()
        plan = ca.DM(mpc.opt_x_num.master), mpc.lam_x_num, mpc.lam_g_num
        memory.update(before=memory.get("u", u), u=u, plan=plan)
        self.seconds.append(time.process_time() - began)
        return u

    def tune(self) -> None:
        """Each round moves the back-off to where a normal law of episodes' worst c gives RISK."""
        for _ in range(TUNING_ROUNDS):
            record = evaluation_episodes(self.system, self, TUNING_EPISODES, TUNING_SEED)
            worst = record.constraint.max((0, 2))
            self.back_off += worst.mean() + norm.isf(RISK) * worst.std(ddof=1)


def seconds_a_decision(system: ODE, policy: Controller, record: Record) -> float:
    """In PyTorch, on a batch of one."""
    act, seen = for_one_episode(policy), system.sense(record.physics[:-1, 0])[1]
    began = time.process_time()
    with torch.no_grad():
        for row, dt in zip(seen, torch.from_numpy(record.dt[:, :1]).float(), strict=True):
            act(row[None], dt)
    return (time.process_time() - began) / len(seen)


def figures(record: Record, optima: np.ndarray, seconds: float) -> dict[str, float]:
    return {
        "cost": record.cost.mean() / optima.mean(),
        "violating": record.violated.any(0).sum(),
        "episodes": len(optima),
        "seconds_a_decision": seconds,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plant", choices=("van_der_pol", "reactor"))
    parser.add_argument("run", nargs="?", help="trained on plants/PLANT_installed")
    parser.add_argument("--episodes", type=int, default=200)
    parser.add_argument("--horizon", type=int, default=30, help="the MPC's, in mean intervals")
    parser.add_argument("--back_off", type=float, help="in the unit of c; by default it is tuned")
    asked = parser.parse_args()
    torch.set_num_threads(1)
    system = build_system(load_config(f"plants/{asked.plant}_installed").task)
    problem, peer = f"{asked.plant}_installed", Peer(system, asked.horizon)
    if asked.back_off is None:
        peer.tune()
    else:
        peer.back_off = asked.back_off
    tuning = {"cpu_seconds": sum(peer.seconds)} if peer.seconds else {}
    peer.seconds.clear()
    record = evaluation_episodes(system, peer, asked.episodes, 0)
    optima = optimal_costs(system, evaluation_scenarios(system, record, 0))
    label = f"do-mpc, with a back-off of {peer.back_off:.2g}"
    add_peer(problem, label, **figures(record, optima, float(np.mean(peer.seconds))), **tuning)
    if asked.run:
        policy = epi.load_policy(asked.run)
        record = evaluation_episodes(system, policy, asked.episodes, 0)
        ours = figures(record, optima, seconds_a_decision(system, policy, record))
        add_peer(problem, "EPI", **ours, cpu_seconds=fit_seconds(asked.run))
