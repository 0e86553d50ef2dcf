"""Random particle layouts."""

import math
from dataclasses import replace

import numpy as np

from epi_lightning._errors import ConfigError
from epi_lightning.config.schema._tasks import ParticlesConfig

_ATTEMPTS = 1000


def with_random_layout(config: ParticlesConfig) -> ParticlesConfig:
    """Place obstacles, starts and goals so that no jittered start is unsafe."""
    request = config.random_layout
    rng = np.random.default_rng(request.seed)
    goals = 1 if config.objective == "prey" else request.agents
    # The square grows with the crowd, which keeps the density of the built-in layouts.
    half_width = 0.8 * math.sqrt(max(1.0, (request.agents + request.obstacles) / 5))
    room = 1.5 * (config.radius + config.start_jitter)
    radii = [request.obstacle_radius] * request.obstacles + [room] * (request.agents + goals)
    centres = np.empty((0, 2))
    for placed, radius in enumerate(radii):
        for _ in range(_ATTEMPTS):
            point = rng.uniform(-half_width, half_width, 2)
            if (np.linalg.norm(centres - point, axis=1) > np.add(radii[:placed], radius)).all():
                break
        else:
            raise ConfigError(
                "task.random_layout: the discs do not fit. "
                "Lower task.radius or task.random_layout.obstacle_radius."
            )
        centres = np.vstack([centres, point])
    points = centres.tolist()
    return replace(
        config,
        obstacles=[[*point, request.obstacle_radius] for point in points[: request.obstacles]],
        starts=points[request.obstacles : -goals],
        goals=points[-goals:],
    )
