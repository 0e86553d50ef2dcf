"""Settings of EPI, and those that the baselines share with it."""

from dataclasses import dataclass

from epi_lightning.config.schema._fields import (
    DISCOUNT,
    NON_NEGATIVE,
    POSITIVE,
    SHARE,
    Limit,
    Section,
    setting,
)

_LEARNED_OR_KNOWN = ("learned", "known")
_UNDER_ALL = Limit(lambda value: 0 <= value <= 0.9, "between 0 and 0.9")
_OR_AUTO = ("auto", *_LEARNED_OR_KNOWN)


@dataclass
class AlgorithmConfig(Section):
    """Settings that every algorithm has."""

    name: str = setting("epi", "A built-in algorithm, or `module:Class`.")
    safety: bool = setting(True, "False switches the safety mechanism off.")
    safety_start: float = setting(0.15, "Share of the run before safety has any weight.", SHARE)
    safety_end: float = setting(0.5, "Share of the run at which it has all its weight.", SHARE)
    discrete_time: bool = setting(
        False, "Count every step as the mean interval, and drop the HJB residual."
    )
    discount: float | None = setting(0.5, "γ of the return, per second.", DISCOUNT)
    terminal_cost: float = setting(
        10.0,
        "A termination's last surcharge on the worst rollout's cost rate, in deviations of l.",
        POSITIVE,
    )
    actor_hidden: list[int] = setting([64, 64], "Hidden widths of each actor.", POSITIVE)
    critic_hidden: list[int] = setting([64, 64], "Hidden widths of each critic.", POSITIVE)
    activation: str = setting("silu", "Of every network.", choices=("silu", "relu"))
    optimiser: str = setting("soap", "Of every network.", choices=("soap", "adam"))
    actor_rate: float = setting(1e-2, "The actors' first learning rate.", POSITIVE)
    critic_rate: float = setting(5e-3, "The critics' first learning rate.", POSITIVE)
    final_rate: float = setting(0.03, "Rates fall on a cosine to this share.", SHARE)
    max_gradient_norm: float = setting(10.0, "Longer gradients are shortened.", POSITIVE)
    minibatch: int = setting(256, "Transitions in a gradient step, on each rank.", POSITIVE)
    actor_steps: int = setting(10, "Actor steps an iteration.", POSITIVE)
    critic_steps: int = setting(6, "Critic steps an iteration.", POSITIVE)
    residual_weight: float = setting(0.1, "Weight of the HJB residual loss.", NON_NEGATIVE)


@dataclass
class LearnerConfig(AlgorithmConfig):
    """Settings that every built-in algorithm has."""

    discount: float | None = setting(
        None, "γ of the return, per second. By default it follows from `horizon`.", DISCOUNT
    )
    horizon: float = setting(0.2, "Episodes over which the return's weight halves.", POSITIVE)


@dataclass
class ModelBasedConfig(LearnerConfig):
    """Settings of the algorithms that differentiate models of f, l and c."""

    dynamics: str = setting(
        "auto", "`known` takes the task's f; `auto` does if it has one.", choices=_OR_AUTO
    )
    cost: str = setting(
        "auto", "`known` takes the task's l; `auto` does if it has one.", choices=_OR_AUTO
    )
    constraint: str = setting(
        "known",
        "`known` takes the task's c, unless it cannot be differentiated.",
        choices=_LEARNED_OR_KNOWN,
    )
    cost_heads: str = setting(
        "per_agent",
        "The cost model: a sum of heads on the agents' observations, or one on the state.",
        choices=("per_agent", "team"),
    )
    dynamics_hidden: list[int] = setting([64, 64], "Hidden widths of f's model.", POSITIVE)
    cost_hidden: list[int] = setting([64, 64], "Hidden widths of l's and c's models.", POSITIVE)
    model_rate: float = setting(1e-2, "The models' first learning rate.", POSITIVE)
    dynamics_steps: int = setting(2, "Steps on f's model an iteration.", POSITIVE)
    cost_steps: int = setting(12, "Steps on l's and c's models an iteration.", POSITIVE)
    replay_iterations: int = setting(30, "Batches that the models remember.", POSITIVE)
    noise_start: float = setting(
        0.6,
        "First deviation of the white noise on the actions. Where the cost has no equation, two"
        " slow noises as large join it.",
        POSITIVE,
    )
    noise_end: float | None = setting(
        None,
        "Its last; it falls geometrically. By default 0.003, or 0.05 if a c is an indicator.",
        POSITIVE,
    )


@dataclass
class ValueGradientConfig(ModelBasedConfig):
    """Settings that `epi`, `cbf` and `penalty` share."""

    memory: bool = setting(
        False, "Each actor keeps running averages of what it saw and did. Call `policy.step`."
    )
    target_weight: float = setting(1.0, "Weight of the target loss.", NON_NEGATIVE)
    vgi_weight: float = setting(1.0, "Weight of the value-gradient loss.", NON_NEGATIVE)
    target_trace: float = setting(0.9, "λ of the return's value target.", SHARE)
    return_trace: float | None = setting(
        None,
        "λ of the return's costate; 0 is the paper's. By default 1, or 0.97 if f is learned,"
        " or 0.9 while episodes end early. With contacts it follows the model's error.",
        SHARE,
    )
    action_step: float = setting(0.3, "First RMS move of the actors' regression target.", POSITIVE)
    final_step: float = setting(0.05, "It falls geometrically to this share.", POSITIVE)
    action_decay: float = setting(
        0.0, "Pull of that target towards the middle of the action's range, in steps.", NON_NEGATIVE
    )
    effort_weight: float = setting(
        0.0,
        "Cost rate of the mean square action, in deviations of l. It falls to 0.3 of this.",
        NON_NEGATIVE,
    )
    fence_weight: float = setting(
        0.0, "Cost rate of nearing the edge where episodes fail, in deviations of l.", NON_NEGATIVE
    )
    hazard_weight: float = setting(
        0.0,
        "Cost rate of the learned chance of soon nearing that edge, in deviations of l. More of it"
        " gives a robot a steadier and slower gait.",
        NON_NEGATIVE,
    )
    feedback: float = setting(1.0, "Share of the policy's Jacobian in the costates.", SHARE)


@dataclass
class EPIConfig(ValueGradientConfig):
    """`epi`: EPI, with the corrected mathematics. Margins are in deviations of c."""

    constraint_discount: float | None = setting(
        None, "γ of the constraint, per second. By default it keeps 0.8 over an episode.", DISCOUNT
    )
    constraint_trace: float | None = setting(
        None,
        "λ of the constraints' costates. Its default is that of `return_trace`, but is not"
        " shortened while episodes end early.",
        SHARE,
    )
    constraint_weight: float = setting(2.0, "Least weight of the constraint branch.", NON_NEGATIVE)
    price_rate: float = setting(
        0.06, "Change of that weight's logarithm an iteration; 0 holds it.", NON_NEGATIVE
    )
    z_min: float = setting(0.0, "Least z. Returns are scaled into the range.")
    z_max: float = setting(10.0, "Greatest z.")
    z_offset: float = setting(0.0, "Added to z* beyond the margin, as a share of `z_max`.")
    margin: float = setting(
        0.03, "The least offset δ on z*. An adapting δ starts at 0.13 or more.", POSITIVE
    )
    max_margin: float = setting(1.0, "δ never grows past this.", POSITIVE)
    margin_rate: float = setting(0.06, "Change of ln δ an iteration; 0 holds δ.", NON_NEGATIVE)
    hold_margin: float = setting(
        0.7, "Added margin, in δ, for each mean interval past two of a held action.", NON_NEGATIVE
    )
    violation_target: float = setting(
        0.008, "δ widens while more of the noisy training episodes than this violate.", DISCOUNT
    )
    switch_width: float = setting(0.4, "Softness of the branch switch, as a share of δ.", POSITIVE)
    tail_weight: float = setting(
        5.0,
        "Added weight of the constraint branch, for each δ of intrusion into the margin.",
        NON_NEGATIVE,
    )
    hard_share: float = setting(
        0.375,
        "Share of a batch for the episodes nearest to a violation, and their like.",
        _UNDER_ALL,
    )
    search_share: float = setting(
        3.0,
        "Episodes searched for near misses, for each one trained on, where rare ones differ most.",
        NON_NEGATIVE,
    )
    scout: bool = setting(True, "Search the task's own f for a far better manoeuvre, and adopt it.")


@dataclass
class PrintedConfig(LearnerConfig):
    """`epi_printed`: the paper's equations as printed. `conf/paper/` sets its tables."""

    model_hidden: list[int] = setting([128, 128], "Hidden widths of both models.", POSITIVE)
    model_rate: float = setting(1e-3, "The models' first learning rate.", POSITIVE)
    model_steps: int = setting(1, "Steps on each model an iteration.", POSITIVE)
    target_weight: float = setting(1.0, "Weight of the target loss.", NON_NEGATIVE)
    vgi_weight: float = setting(1.0, "Weight of the value-gradient loss.", NON_NEGATIVE)
    noise: float = setting(0.1, "Deviation of the action noise.", NON_NEGATIVE)
    exploration_steps: int = setting(1000, "First steps, with uniform actions.", NON_NEGATIVE)
    cost_shift: float = setting(0.0, "Added to l, which must not be negative.")
    cost_scale: float = setting(1.0, "Factor on l, to bring returns into z's range.", POSITIVE)
    constraint_scale: float = setting(1.0, "Factor on c.", POSITIVE)
    z_min: float = setting(0.0, "Least z.")
    z_max: float = setting(10.0, "Greatest z.")
    z_offset: float = setting(0.0, "Added to z*, as a share of `z_max`.")
