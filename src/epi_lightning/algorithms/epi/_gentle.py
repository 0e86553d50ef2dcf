"""The settings in force once EPI has adopted a scouted policy."""

from dataclasses import replace

from epi_lightning.config.schema._algorithms import EPIConfig


def gentle(config: EPIConfig) -> EPIConfig:
    """A scouted manoeuvre is near its optimum, and one bold step loses it."""
    return replace(
        config,
        actor_rate=min(config.actor_rate, 3e-4),
        action_step=min(config.action_step, 0.008),
        final_step=0.3,
        noise_start=min(config.noise_start, 0.06),
        noise_end=config.noise_end and min(config.noise_end, 0.03),
        safety_start=0.0,
        safety_end=0.0,
        # Pressed harder, the actors drop the manoeuvre and violate more.
        constraint_weight=config.constraint_weight / 5,
        price_rate=0.0,
        margin=max(config.margin, 0.2) if config.margin_rate else config.margin,
        margin_rate=0.0,
    )
