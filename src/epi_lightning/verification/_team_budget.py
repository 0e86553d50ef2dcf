"""What `verify` does by default for a team, whose episodes may be thousands of times as costly."""

from dataclasses import dataclass

from epi_lightning.certificate._risk import affordable_episodes
from epi_lightning.systems.core._system import System
from epi_lightning.verification.search._subsets import FEWEST_EPISODES
from epi_lightning.verification.trials._margins import EPISODES

_LEVELS = 40  # that the margins try, roughly
_MOST_SEARCH = 5_000


@dataclass
class TeamBudget:
    episodes: int
    search: int
    margins: bool

    @classmethod
    def of(cls, team: System) -> "TeamBudget":
        episodes = affordable_episodes(team)
        search = min(episodes, _MOST_SEARCH) * (episodes >= FEWEST_EPISODES)
        return cls(episodes, search, episodes >= _LEVELS * EPISODES)
