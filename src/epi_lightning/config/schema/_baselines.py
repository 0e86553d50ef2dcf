"""Settings of the baselines, and every algorithm's name."""

from dataclasses import dataclass

from epi_lightning.config.schema._algorithms import (
    AlgorithmConfig,
    EPIConfig,
    LearnerConfig,
    PrintedConfig,
    ValueGradientConfig,
)
from epi_lightning.config.schema._fields import NON_NEGATIVE, POSITIVE, SHARE, setting

_COST_LIMIT = "Allowed seconds in violation an episode, summed over the constraints."
_GRADED = "The cost critic learns how deep a violation is, and not only that there is one."
_MARGIN = "The back-off: training acts as if each c were higher by this many of its deviations."


@dataclass
class ModelFreeConfig(LearnerConfig):
    """Settings of the baselines that learn no model."""

    constraint_margin: float = setting(0.0, _MARGIN, NON_NEGATIVE)
    constraint_horizon: float | None = setting(
        None,
        "The half-life of a violation's weight, in episodes. By default it is `horizon`.",
        POSITIVE,
    )


@dataclass
class PolicyGradientConfig(ModelFreeConfig):
    """Settings of the algorithms with Gaussian actors."""

    trace: float = setting(0.95, "λ of the advantage estimate.", SHARE)
    noise_start: float = setting(
        0.5, "The actions' first standard deviation, which is then learned.", POSITIVE
    )


@dataclass
class ConstrainedPolicyGradientConfig(PolicyGradientConfig):
    """Settings that `macpo` and `mappo_lag` share."""

    cost_limit: float = setting(0.0, _COST_LIMIT, NON_NEGATIVE)
    graded: bool = setting(False, _GRADED)


@dataclass
class MAPPOLagConfig(ConstrainedPolicyGradientConfig):
    """`mappo_lag`: MAPPO-Lagrangian."""

    clip: float = setting(0.2, "PPO's bound on the ratio.", POSITIVE)
    entropy_weight: float = setting(0.01, "Weight of the entropy bonus.", NON_NEGATIVE)
    multiplier: float = setting(0.78, "The Lagrange multiplier's first value.", NON_NEGATIVE)
    multiplier_rate: float | None = setting(
        None,
        "The multiplier's step size, 1/s. By default it follows from `multiplier_gain`.",
        NON_NEGATIVE,
    )
    multiplier_gain: float = setting(
        5.0, "The multiplier's step size times an episode's length.", NON_NEGATIVE
    )


@dataclass
class MACPOConfig(ConstrainedPolicyGradientConfig):
    """`macpo`: constrained trust regions. `actor_rate` and `actor_steps` do not apply."""

    trust_region: float = setting(0.01, "δ, the bound on an agent's KL divergence.", POSITIVE)
    damping: float = setting(0.1, "Added to the curvature's diagonal.", POSITIVE)
    solver_iterations: int = setting(10, "Iterations of the conjugate-gradient solver.", POSITIVE)
    backtracks: int = setting(10, "Halvings in the line search.", POSITIVE)
    curvature_stride: int = setting(5, "The curvature uses one transition in this many.", POSITIVE)


@dataclass
class SACLagConfig(ModelFreeConfig):
    """`sac_lag`: SAC-Lagrangian."""

    cost_limit: float = setting(0.0, _COST_LIMIT, NON_NEGATIVE)
    graded: bool = setting(False, _GRADED)
    multiplier_rate: float = setting(0.02, "The multiplier's first learning rate.", POSITIVE)
    temperature: float = setting(0.1, "The first weight α of the entropy.", POSITIVE)
    temperature_rate: float = setting(3e-3, "The first learning rate of ln α.", POSITIVE)
    target_rate: float = setting(
        0.005, "The share τ by which the target critics follow the critics.", SHARE
    )
    replay_iterations: int = setting(100, "Batches that the replay holds.", POSITIVE)


@dataclass
class EPPOConfig(PolicyGradientConfig):
    """`eppo`: the traditional epigraph, with z as an input. z's range follows the returns."""

    clip: float = setting(0.25, "PPO's bound on the ratio.", POSITIVE)
    entropy_weight: float = setting(0.01, "Weight of the entropy bonus.", NON_NEGATIVE)
    margin: float = setting(
        0.4,
        "The margin ξ: the chosen z must have a constraint value of at most minus this.",
        NON_NEGATIVE,
    )
    root_iterations: int = setting(20, "Iterations of the search for z at each decision.", POSITIVE)
    constraint_scale: float = setting(
        0.3, "The slope of the scaled constraint h, for each deviation of c.", NON_NEGATIVE
    )
    return_scale: float = setting(1.0, "Size of z's whole range, in units of h.", POSITIVE)
    own_constraints: bool = setting(
        True,
        "Where there is one constraint for each agent, each heeds only its own. With false, each"
        " heeds the worst of all.",
    )


@dataclass
class CBFConfig(ValueGradientConfig):
    """`cbf`: a learned barrier function."""

    barrier_weight: float = setting(1.0, "Weight of the barrier in the actors' loss.", NON_NEGATIVE)
    constraint_margin: float = setting(0.0, _MARGIN, NON_NEGATIVE)
    constraint_horizon: float | None = setting(
        None,
        "The time in which the barrier may halve, in episodes. By default it is `horizon`.",
        POSITIVE,
    )
    alpha: float | None = setting(
        None,
        "α of the barrier condition, 1/s. By default it follows from `constraint_horizon`.",
        POSITIVE,
    )
    barrier_rate: float = setting(1e-3, "The barrier network's first learning rate.", POSITIVE)
    barrier_margin: float = setting(
        0.1,
        "The margin by which the barrier must separate safe states from dangerous ones.",
        NON_NEGATIVE,
    )
    barrier_steps: int = setting(6, "Barrier steps an iteration.", POSITIVE)
    derivative_weight: float | None = setting(
        None, "Weight of the derivative hinge, s. By default 3 mean intervals.", NON_NEGATIVE
    )
    danger_time: float | None = setting(
        None,
        "A state is dangerous if a violation follows within this many seconds. By default it is"
        " one mean interval.",
        NON_NEGATIVE,
    )
    safe_time: float | None = setting(
        None,
        "A state is safe if no violation follows within this many seconds. By default it is 5"
        " mean intervals.",
        NON_NEGATIVE,
    )


@dataclass
class PenaltyConfig(ValueGradientConfig):
    """`penalty`: EPI without the epigraph."""

    penalty_scale: float = setting(1.0, "Factor on `task.penalty` in the cost.", NON_NEGATIVE)
    graded_weight: float = setting(
        0.0,
        "Added cost rate for each deviation of c past its margin, in l's deviations.",
        NON_NEGATIVE,
    )
    constraint_margin: float = setting(
        0.0, "The graded cost starts this many of c's deviations below 0.", NON_NEGATIVE
    )


ALGORITHMS: dict[str, type[AlgorithmConfig]] = {
    "epi": EPIConfig,
    "epi_printed": PrintedConfig,
    "macpo": MACPOConfig,
    "mappo_lag": MAPPOLagConfig,
    "sac_lag": SACLagConfig,
    "eppo": EPPOConfig,
    "cbf": CBFConfig,
    "penalty": PenaltyConfig,
}
