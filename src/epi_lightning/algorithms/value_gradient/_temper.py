"""How boldly EPI learns: freely at first, and gently once it has adopted a scouted manoeuvre."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Temper:
    """Bounds on the settings and on what adapts, and shares of the settings."""

    most_rate: float = math.inf
    most_step: float = math.inf
    most_noise: float = math.inf
    margin: float | None = None  # in place of one that adapts
    price_share: float = 1.0
    most_price: float = 100.0  # times the least: a constraint that cannot be kept does no more harm
    most_episode: float = 10.0  # times the median episode's gradient
    patience: int = 1  # times `actor_steps`: a low rate needs more steps to reach its target
    # Margins past a constraint, beyond which an episode has lost the manoeuvre. Its constraint
    # gradient then says "do not try", which would lose it in all the others too.
    lost_beyond: float = math.inf


FREE = Temper()
# A scouted manoeuvre is near its optimum, and one bold step loses it.
GENTLE = Temper(
    most_rate=1e-3,
    most_step=0.008,
    most_noise=0.03,
    margin=0.3,
    price_share=0.2,
    most_price=1.5,  # pressed harder, it drops the manoeuvre and violates more
    most_episode=2.0,
    patience=3,
    lost_beyond=2.0,
)
