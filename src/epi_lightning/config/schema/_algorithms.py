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
    safety_end: float = setting(0.5, "Share of the run at which safety has its full weight.", SHARE)
    discrete_time: bool = setting(
        False, "Count every step as the mean interval, and drop the HJB residual."
    )
    discount: float | None = setting(0.5, "γ of the return, per second.", DISCOUNT)
    terminal_cost: float = setting(
        10.0,
        "After a failure, training charges the worst episode's cost rate plus this many"
        " deviations of l. The surcharge grows to this from a tenth over the run.",
        POSITIVE,
    )
    actor_hidden: list[int] = setting([64, 64], "Hidden widths of each actor.", POSITIVE)
    critic_hidden: list[int] = setting([64, 64], "Hidden widths of each critic.", POSITIVE)
    activation: str = setting("silu", "Every network's activation.", choices=("silu", "relu"))
    optimiser: str = setting("soap", "Every network's optimiser.", choices=("soap", "adam"))
    actor_rate: float = setting(1e-2, "The actors' first learning rate.", POSITIVE)
    critic_rate: float = setting(5e-3, "The critics' first learning rate.", POSITIVE)
    final_rate: float = setting(
        0.03, "Learning rates fall on a cosine to this share of their first values.", SHARE
    )
    max_gradient_norm: float = setting(
        10.0, "A gradient with a greater norm is clipped to this.", POSITIVE
    )
    minibatch: int = setting(256, "Transitions in a gradient step, on each rank.", POSITIVE)
    actor_steps: int = setting(10, "Actor steps an iteration.", POSITIVE)
    critic_steps: int = setting(6, "Critic steps an iteration.", POSITIVE)
    residual_weight: float = setting(0.1, "Weight of the HJB residual loss.", NON_NEGATIVE)


@dataclass
class LearnerConfig(AlgorithmConfig):
    """Settings that every built-in algorithm has."""

    discount: float | None = setting(
        None,
        "The cost's discount factor γ, per second. By default it follows from `horizon`.",
        DISCOUNT,
    )
    horizon: float = setting(
        0.2,
        "The discount's half-life, in episodes: with 1, a cost one episode ahead counts half.",
        POSITIVE,
    )


@dataclass
class ModelBasedConfig(LearnerConfig):
    """Settings of the algorithms that differentiate models of f, l and c."""

    dynamics: str = setting(
        "auto",
        "`known` uses the task's own f, and `learned` fits a model. `auto` uses f if there is one.",
        choices=_OR_AUTO,
    )
    cost: str = setting("auto", "As `dynamics`, for the cost rate l.", choices=_OR_AUTO)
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
    replay_iterations: int = setting(
        30, "How many past batches the models are fitted to.", POSITIVE
    )
    noise_start: float = setting(
        0.6,
        "The first standard deviation of the exploration noise on the actions. Where the cost has"
        " no equation, two slowly varying noises of that size are added.",
        POSITIVE,
    )
    noise_end: float | None = setting(
        None,
        "The last standard deviation of that noise, which falls geometrically. By default it is"
        " 0.003, or 0.05 if some c is only a flag.",
        POSITIVE,
    )


@dataclass
class ValueGradientConfig(ModelBasedConfig):
    """Settings that `epi`, `cbf` and `penalty` share."""

    memory: bool = setting(
        False, "Each actor keeps running averages of what it saw and did. Call `policy.step`."
    )
    critics_lead: bool = setting(
        False,
        "The paper's rule: the actors read nothing but the critics. It brings a recipe of its own,"
        " which learns f and l.",
    )
    target_weight: float = setting(1.0, "Weight of the target loss.", NON_NEGATIVE)
    vgi_weight: float = setting(1.0, "Weight of the value-gradient loss.", NON_NEGATIVE)
    target_trace: float = setting(
        0.9,
        "The λ of TD(λ) in the return critic's target. 1 uses whole episodes, and 0 one step.",
        SHARE,
    )
    return_trace: float | None = setting(
        None,
        "The share of the cost's gradient that comes from the path's next step, and not from the"
        " critic. The paper's is 0. By default it is 1, or 0.97 if f is learned, or 0.9 while"
        " episodes end early. With contacts, or in an environment, it follows the models' errors.",
        SHARE,
    )
    action_step: float = setting(
        0.3,
        "How far an iteration tries to move the actions at first, as a root mean square. Actions"
        " span -1 to 1.",
        POSITIVE,
    )
    final_step: float = setting(
        0.05, "`action_step` falls geometrically to this share of its first value.", POSITIVE
    )
    action_decay: float = setting(
        0.0,
        "How strongly actions are pulled towards the middle of their range, beside the cost's"
        " gradient, which has strength 1.",
        NON_NEGATIVE,
    )
    effort_weight: float = setting(
        0.0,
        "Training's added cost rate for the mean square action, in deviations of l. It falls to"
        " 0.3 of this over the run.",
        NON_NEGATIVE,
    )
    fence_weight: float = setting(
        0.0,
        "Training's added cost rate for nearing a limit at which episodes fail, in deviations of"
        " l.",
        NON_NEGATIVE,
    )
    hazard_weight: float = setting(
        0.0,
        "Training's added cost rate for the learned chance of soon nearing such a limit, in"
        " deviations of l. More of it gives a robot a steadier and slower gait.",
        NON_NEGATIVE,
    )
    feedback: float = setting(
        1.0,
        "How much of the policy's own feedback enters the gradients. With 0, later actions are"
        " taken as fixed.",
        SHARE,
    )


@dataclass
class EPIConfig(ValueGradientConfig):
    """`epi`: EPI, with the corrected mathematics. Margins are in deviations of c."""

    constraint_discount: float | None = setting(
        None,
        "The constraints' discount factor, per second. By default a violation one episode ahead"
        " keeps 0.8 of its weight.",
        DISCOUNT,
    )
    constraint_trace: float | None = setting(
        None,
        "As `return_trace`, for the constraints' gradients. By default it is 1, or 0.97 if f is"
        " learned. With contacts, or in an environment, it follows the models' errors.",
        SHARE,
    )
    constraint_weight: float = setting(
        2.0,
        "The floor of the price (the multiplier), in deviations of the return for each deviation"
        " of c.",
        NON_NEGATIVE,
    )
    price_rate: float = setting(
        0.06,
        "How far the price's logarithm may move in an iteration. 0 holds the price at its floor.",
        NON_NEGATIVE,
    )
    z_min: float = setting(0.0, "Least z. Returns are scaled into the range.")
    z_max: float = setting(10.0, "Greatest z.")
    z_offset: float = setting(0.0, "Added to z* beyond the margin, as a share of `z_max`.")
    margin: float = setting(
        0.03,
        "The least margin (back-off) from each limit, in deviations of c. A margin that adapts"
        " starts at 0.13 or more.",
        POSITIVE,
    )
    max_margin: float = setting(1.0, "The margin never grows past this.", POSITIVE)
    margin_rate: float = setting(
        0.06,
        "How fast the margin's logarithm moves, for each iteration. 0 holds it at `margin`.",
        NON_NEGATIVE,
    )
    hold_margin: float = setting(
        0.7,
        "Widens the margin for an action that is held long: by this share of itself for each mean"
        " interval beyond two.",
        NON_NEGATIVE,
    )
    violation_target: float = setting(
        0.008,
        "On a system that is not compiled, the margin widens while more than this share of the"
        " training episodes violate. Those have exploration noise. A compiled system refuses it.",
        DISCOUNT,
    )
    switch_width: float = setting(
        0.4,
        "The width over which the constraint branch fades in, as a share of the margin.",
        POSITIVE,
    )
    tail_weight: float = setting(
        5.0,
        "Near misses count for more. The constraint's weight is 1 where the margin begins, 1 plus"
        " this at the limit, and at most 1 plus twice this beyond it.",
        NON_NEGATIVE,
    )
    hard_share: float = setting(
        0.375,
        "The share of a batch that repeats the episodes nearest to a violation. A system that is"
        " not compiled uses less of it.",
        _UNDER_ALL,
    )
    momentum: float = setting(
        0.0,
        "How much of the actors' move is carried into later iterations, once safety has come in.",
        _UNDER_ALL,
    )
    scout: bool = setting(True, "Search the task's own f for a far better manoeuvre, and adopt it.")


@dataclass
class PrintedConfig(LearnerConfig):
    """`epi_printed`: the paper's equations and tables as printed."""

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
