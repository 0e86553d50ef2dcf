"""Dormand-Prince and RODAS, for arrays and for a graph's symbols alike."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from scipy.integrate import RK45

Stage = Callable[[Any, float], Any]  # the rate at a state and a share of the step
Mix = Callable[[Any, Sequence[Any]], Any]  # a weighted sum of vectors

_STAGES = [(RK45.A[stage, :stage], RK45.C[stage]) for stage in range(1, 6)] + [(RK45.B, 1.0)]

# The tableau of RODAS, Hairer and Wanner's stiffly accurate Rosenbrock pair of orders 4 and 3.
GAMMA = 0.25
_FIFTH = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895]
_POINTS = (
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    _FIFTH,
    [*_FIFTH, 1.0],
)
_COUPLINGS = (
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616],
    [
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ],
)
_TIMES = 0.386, 0.21, 0.63, 1.0, 1.0
_DRIFTS = -0.1043, 0.1035, -0.0362, 0.0, 0.0
_BENDS = (
    [
        10.12623508344586,
        -7.487995877610167,
        -34.80091861555747,
        -7.992771707568823,
        1.025137723295662,
    ],
    [
        -0.6762803392801253,
        6.087714651680015,
        16.43084320892478,
        24.76722511418386,
        -6.594389125716872,
    ],
)


def dormand_prince(rate: Stage, move: Mix, x: Any, slope: Any) -> tuple[Any, list[Any], Any]:
    """The pair of orders 5 and 4: the step's end, its stages' rates, and its signed error.

    `slope` is the rate at `x`, and `move` multiplies its sum by the step.
    """
    rates = [slope]
    for weights, share in _STAGES:
        end = x + move(weights, rates)
        rates.append(rate(end, share))
    return end, rates, move(RK45.E, rates)


class Rosenbrock(NamedTuple):
    at: Callable[[Any], Any]  # the state at a share of the step
    rates: list[Any]
    errors: tuple[Any, Any]  # signed, of the step's end and of its middle


def rodas(
    rate: Stage, mix: Mix, solve: Callable[[Any], Any], x: Any, h: Any, slope: Any, drift: Any
) -> Rosenbrock:
    """`solve` applies GAMMA h / (1 - GAMMA h J), `mix` takes rows of weights, and `drift` is h
    times the rate's slope in time."""
    rates, moves = [slope], [solve(slope + GAMMA * drift)]
    for weights, couplings, share, lead in zip(_POINTS, _COUPLINGS, _TIMES, _DRIFTS, strict=True):
        offset, coupled = mix([weights, couplings], moves)
        rates.append(rate(x + offset, share))
        moves.append(solve(rates[-1] + coupled / h + lead * drift))
    change = offset + moves[5]
    bend, twist = mix(_BENDS, moves[:5])

    def at(share: Any) -> Any:
        return x + share * (change + (1 - share) * (bend + share * twist))

    # A stiff component can end in the right place by a wrong path, and c is sampled on the path.
    astray = solve(rate(at(0.5), 0.5) - (change + twist / 4) / h)
    return Rosenbrock(at, rates, (moves[5], astray))


def step_factor(
    error: Any, order: int, larger: Callable, smaller: Callable, most: Any = 6.0
) -> Any:
    """From one step to the next, where an `error` of 1 is just tolerated."""
    return smaller(larger(0.85 * error ** (-1 / order), 0.1), most)
