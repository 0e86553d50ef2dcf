"""The training of `jax_peer.py`, which starts it: a problem on stdin, and weights in a file.

Adam follows the gradient through a batch of Runge-Kutta rollouts. The loss is the cost and a hinge
on each episode's worst c, whose price rises while episodes violate. There are no critics,
and no control of the integrator's error.
"""

import json
import sys
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.example_libraries.optimizers import adam, clip_grads

EPISODES, HIDDEN, SUBSTEPS = 64, (64, 64), 2
LEARNING_RATE, PRICE_RATE, PRICES, RISK = 5e-3, 0.1, (1.0, 100.0), 2e-3
MARGIN = 0.015  # of each constraint's spread
REACH = 1.2  # of the last tanh, which is then clipped, so that a control can reach its bound
FUNCTIONS = {
    **{"add": jnp.add, "sub": jnp.subtract, "mul": jnp.multiply, "div": jnp.divide},
    **{"neg": jnp.negative, "sq": jnp.square, "inv": jnp.reciprocal, "twice": lambda x: 2 * x},
    **{"pow": jnp.power, "constpow": jnp.power},
}

GIVEN = json.load(sys.stdin)
START, CONTROLS, VISITED, VIEWS = (
    np.array(GIVEN[key]) for key in ("start", "controls", "visited", "views")
)
(STEPS, SHORTEST, LONGEST), ITERATIONS = GIVEN["clock"], GIVEN["iterations"]
SIZE, AGENTS = START.shape[1], len(VIEWS)
# A runaway is held here, where fixed steps in float32 would overflow.
BOX = VISITED.min(0) - 2 * np.ptp(VISITED, axis=0), VISITED.max(0) + 2 * np.ptp(VISITED, axis=0)


def terms(x: Array, u: Array) -> Array:
    """The rows f, l and c, of states [size, n] and controls [controls, n]."""
    work, results = {}, {}
    for name, written, read, constant in GIVEN["instructions"]:
        if name == "output":
            results[written[1]] = jnp.broadcast_to(work[read[0]], x.shape[1:])
        elif name == "input":
            work[written[0]] = (x, u)[read[0]][read[1]]
        elif name == "const":
            work[written[0]] = constant
        else:
            work[written[0]] = (FUNCTIONS.get(name) or getattr(jnp, name))(*map(work.get, read))
    return jnp.stack([results[row] for row in sorted(results)])


def inputs(x: Array, dt: Array) -> Array:
    """[n, agents, seen + 1]."""
    return jnp.concatenate([x.T[:, VIEWS], jnp.tile(dt[:, None, None], (1, AGENTS, 1))], -1)


def loss(layers: list, sizes: dict[str, Array], price: Array, key: Array) -> tuple[Array, Any]:
    def decision(x: Array, dt: Array) -> tuple[Array, Any]:
        seen = inputs(x, dt)
        signal = ((seen - sizes["centre"]) / sizes["spread"]).swapaxes(0, 1)
        for weight, bias in layers:
            signal = jnp.tanh(signal @ weight + bias[:, None])
        signal = (REACH * signal).clip(-1, 1)
        action, (low, high) = signal.swapaxes(1, 2).reshape(-1, EPISODES), CONTROLS[..., None]
        u, h, cost, worst = low + (action + 1) / 2 * (high - low), dt / SUBSTEPS, 0.0, -jnp.inf

        def at(x: Array) -> Array:
            return terms(x.clip(BOX[0][:, None], BOX[1][:, None]), u)

        for _ in range(SUBSTEPS):
            k1 = at(x)
            k2 = at(x + h / 2 * k1[:SIZE])
            k3 = at(x + h / 2 * k2[:SIZE])
            change = h / 6 * (k1 + 2 * k2 + 2 * k3 + at(x + h * k3[:SIZE]))
            x = (x + change[:SIZE]).clip(BOX[0][:, None], BOX[1][:, None])
            cost, worst = cost + change[SIZE], jnp.maximum(worst, at(x)[SIZE + 1 :])
        return x, (cost, worst, seen)

    first, second = jax.random.split(key)
    x = jax.random.uniform(first, (EPISODES, SIZE), minval=START[0], maxval=START[1]).T
    intervals = jax.random.uniform(second, (STEPS, EPISODES), minval=SHORTEST, maxval=LONGEST)
    cost, c, seen = jax.lax.scan(decision, x, intervals)[1]
    worst, cost = c.max(0) / sizes["c"][:, None], cost.sum(0).mean()
    hinge = price @ jax.nn.relu(worst + MARGIN).mean(1)
    return cost / jax.lax.stop_gradient(jnp.abs(cost)) + hinge, (worst, seen)


def train() -> list[Array]:
    rng, visited = np.random.default_rng(GIVEN["seed"]), jnp.asarray(VISITED.T)
    widths = VIEWS.shape[1] + 1, *HIDDEN, CONTROLS.shape[1] // AGENTS
    layers = [
        (rng.normal(0, gain / wide**0.5, (AGENTS, wide, out)), np.zeros((AGENTS, out)))
        for (wide, out), gain in zip(pairwise(widths), (1, 1, 0.1), strict=True)
    ]
    seen = jax.jit(inputs)(visited, rng.uniform(SHORTEST, LONGEST, len(VISITED)))
    c = jax.jit(terms)(visited, CONTROLS.mean(0)[:, None])[SIZE + 1 :]
    seen, c = np.asarray(seen), np.asarray(c)
    sizes = {"centre": seen.mean(0), "spread": seen.std(0) + 1e-12, "c": c.std(1)}
    begin, update, weights = adam(
        lambda at: LEARNING_RATE * jnp.cos(np.pi / 2 * at / ITERATIONS) ** 2
    )

    def iteration(carried: Any, at: Array) -> tuple[Any, None]:
        state, sizes, price = carried
        key = jax.random.fold_in(jax.random.key(GIVEN["seed"]), at)
        slopes, (worst, seen) = jax.grad(loss, has_aux=True)(weights(state), sizes, price, key)
        state = update(at, jax.tree.map(jnp.nan_to_num, clip_grads(slopes, 1.0)), state)
        price *= jnp.exp(PRICE_RATE * ((worst > 0).mean(1).clip(max=0.1) - RISK))
        price = price.clip(*PRICES)
        share = jnp.where(at < ITERATIONS // 4, 0.02, 0.0)  # then the inputs' scaling is kept
        now = sizes | {"centre": seen.mean((0, 1)), "spread": seen.std((0, 1)) + 1e-12}
        sizes = jax.tree.map(lambda old, new: old + share * (new - old), sizes, now)
        return (state, sizes, price), None

    carried = begin(jax.tree.map(np.float32, layers)), sizes, np.ones(len(c), np.float32)
    state, sizes, _ = jax.lax.scan(iteration, carried, np.arange(ITERATIONS))[0]
    return [jnp.array(REACH), sizes["centre"], sizes["spread"], *jax.tree.leaves(weights(state))]


if __name__ == "__main__":
    np.savez(sys.argv[1], *train())
