"""MACPO (Gu et al., 2021): a constrained trust-region step for each agent in turn."""

from collections.abc import Callable

import torch
from tensordict import TensorDictBase
from torch import Tensor
from torch.distributions import kl_divergence

from epi_lightning._distributed import mean_over_ranks
from epi_lightning.algorithms.baselines._gaussian import (
    RETURN,
    VIOLATION,
    AgentBatch,
    ConstrainedPolicyGradient,
    GaussianActor,
)
from epi_lightning.algorithms.baselines._trust_region import (
    CASES,
    conjugate_gradient,
    constrained_step,
)
from epi_lightning.algorithms.core._descent import Diagnostics
from epi_lightning.algorithms.core._faults import require_finite
from epi_lightning.config.schema._baselines import MACPOConfig


def _flat_gradient(output: Tensor, actor: GaussianActor, create_graph: bool = False) -> Tensor:
    parts = torch.autograd.grad(
        output, list(actor.parameters()), retain_graph=True, create_graph=create_graph
    )
    return torch.cat([part.flatten() for part in parts])


@torch.no_grad()
def _assign(actor: GaussianActor, flat: Tensor) -> None:
    parameters = list(actor.parameters())
    for parameter, part in zip(
        parameters, flat.split([p.numel() for p in parameters]), strict=True
    ):
        parameter.copy_(part.view_as(parameter))


class MACPO(ConstrainedPolicyGradient):
    """A constrained trust-region step for each agent in turn."""

    config_class = MACPOConfig
    config: MACPOConfig

    def learn(self, batch: TensorDictBase) -> Diagnostics:
        rollout = self.read(batch)
        advantage, target = self.advantages(rollout)
        excess, report = self.excess(rollout)
        report |= self.fit_critics(rollout, target)
        # The violation's advantage keeps its units, as it is compared with the excess.
        advantage = advantage - mean_over_ranks(advantage.mean(0))
        advantage[:, RETURN] /= mean_over_ranks(advantage[:, RETURN].square().mean()).sqrt() + 1e-8
        ramp = self.safety_ramp()
        advantage[:, VIOLATION] *= ramp > 0
        c = ramp * float(excess) if ramp else -1.0
        steps = [
            self.improve(self.actor(agent), own, c)
            for agent, own in self.agents_in_turn(rollout, advantage)
        ]
        cases, fractions = zip(*steps, strict=True)
        report |= {f"safety/case_{case}": cases.count(case) / len(cases) for case in CASES}
        return report | {"safety/step_fraction": sum(fractions) / len(fractions)}

    def improve(self, actor: GaussianActor, own: AgentBatch, c: float) -> tuple[str, float]:
        surrogates = (own.ratio(actor)[:, None] * own.advantage).mean(0)
        g, b = (mean_over_ranks(_flat_gradient(part, actor)) for part in surrogates)
        curvature = self.curvature(actor, own.features[:: self.config.curvature_stride])
        natural = [conjugate_gradient(curvature, v, self.config.solver_iterations) for v in (g, b)]
        require_finite({"actor gradient": g + b, "natural gradient": natural[0] + natural[1]})
        step, case = constrained_step(g, b, natural[0], natural[1], c, self.config.trust_region)
        return case, self.line_search(actor, own, step, c, mean_over_ranks(surrogates.detach()))

    def curvature(self, actor: GaussianActor, features: Tensor) -> Callable[[Tensor], Tensor]:
        """Products with the damped Hessian of the KL divergence."""
        with torch.no_grad():
            old = actor(features)
        slope = _flat_gradient(kl_divergence(old, actor(features)).mean(), actor, create_graph=True)
        return lambda v: mean_over_ranks(_flat_gradient(slope @ v, actor)) + self.config.damping * v

    @torch.no_grad()
    def line_search(
        self, actor: GaussianActor, own: AgentBatch, step: Tensor, c: float, before: Tensor
    ) -> float:
        """Take the longest acceptable half, quarter, ... of the step, and return that fraction."""
        old, start = actor(own.features), torch.cat([p.flatten() for p in actor.parameters()])
        for halvings in range(self.config.backtracks):
            _assign(actor, start + step / 2**halvings)
            after = (own.ratio(actor)[:, None] * own.advantage).mean(0)
            divergence = kl_divergence(old, actor(own.features)).mean()
            *changes, moved = mean_over_ranks(
                torch.cat([after - before, divergence[None]])
            ).tolist()
            if (
                moved < self.config.trust_region
                and changes[VIOLATION] <= max(-c, 0.0)
                and (c >= 0 or changes[RETURN] < 0)
            ):
                return 0.5**halvings
        _assign(actor, start)
        return 0.0
