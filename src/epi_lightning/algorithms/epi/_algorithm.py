"""EPI (Wang et al., ICLR 2026), with the corrected mathematics. `learn` is its Algorithm 1."""

import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning._distributed import max_over_ranks
from epi_lightning._problem import KnownTerms, Problem
from epi_lightning.algorithms.core._base import Sampling
from epi_lightning.algorithms.core._descent import Diagnostics
from epi_lightning.algorithms.core._rollout import Rollout
from epi_lightning.algorithms.epi import _scouting
from epi_lightning.algorithms.epi._constraints import ConstraintWeights, adapts
from epi_lightning.algorithms.epi._critics import EpigraphEvaluation, branch_report
from epi_lightning.algorithms.value_gradient._algorithm import ValueGradientAlgorithm
from epi_lightning.algorithms.value_gradient._critics import Values
from epi_lightning.config.schema._algorithms import EPIConfig
from epi_lightning.epigraph._outer import branch_gap, optimal_z

_RANGE_PADDING = 0.1  # of the z range, left free at each end for the critic's errors


class EPI(ValueGradientAlgorithm):
    """Minimises the return V_ret while every constraint's V_cons stays at or under 0."""

    config_class = EPIConfig
    evaluation_class = EpigraphEvaluation
    constraints_class = ConstraintWeights
    config: EPIConfig
    evaluation: EpigraphEvaluation
    return_range: Tensor
    scouted: Tensor
    screened_bound: Tensor

    def __init__(self, config: EPIConfig, task: Problem, known: KnownTerms) -> None:
        super().__init__(config, task, known, heads=1 + task.constraints)
        self.constraints = self.constraints_class(config, task)
        self._warm_settings = _scouting.after_warm_start(config)
        self.register_buffer("return_range", torch.full((2,), torch.finfo().min))  # -least, most
        self.register_buffer("scouted", torch.tensor(False))
        self.register_buffer("screened_bound", torch.tensor(1.0))

    def learn(self, batch: TensorDictBase) -> Diagnostics:
        rollout = self.read(batch)
        evaluation, constraints, settings = self.evaluation, self.constraints, self._settings
        values = evaluation.values(rollout, self.progress)

        # Models of f, l and c, where they are learned, and the costs that steady a robot.
        report = self.fit_models(rollout)
        self.shape_cost(rollout)

        # Targets of V_ret and V_cons.
        v_ret, return_stage = evaluation.return_head(rollout, values)
        v_cons, constraint_stage = evaluation.constraint_heads(rollout, constraints.clearance)
        target = torch.cat([v_ret, v_cons], -1)
        evaluation.measure(rollout, target, self.return_spread)

        # Outer optimisation: z*, and with it each constraint's branch.
        on_constraint, outer = self.outer_step(rollout, values, v_ret, v_cons)

        # Inner optimisation: the critics' target, residual and VGI losses.
        costate, by_action = self.costates(rollout, return_stage.beside(constraint_stage), values)
        critic = self.critic_losses(rollout, target, costate)

        # The actors descend the epigraph advantage.
        of_return, of_constraints = by_action[:, :, 0], by_action[:, :, 1:]
        ramp, unit = self.safety_ramp(), self.return_spread.size
        unit = unit.maximum(constraints.cost_of_a_move(of_return) * ~self.scouted)
        weights = constraints.multipliers(ramp * settings.constraint_weight, unit) * on_constraint
        weights = weights * constraints.tail_weights(v_cons, settings.tail_weight * (ramp == 1))
        if constraints.screened:  # so rare an episode says nothing of the mean cost
            of_return = of_return * rollout.fresh[:, None]
        actor = self.actor_losses(rollout, of_return + (weights[..., None] * of_constraints).sum(2))

        # The dual step: each multiplier and back-off follows the episodes.
        constraints.adapt(rollout, self.progress, settings)

        report |= {"policy/scouted": 1.0} if self.scouted else {}
        report |= {"risk/bound": self.screened_bound.clone()} if constraints.screened else {}
        return report | outer | self.descent.together(critic=critic, actor=actor)

    def outer_step(
        self, rollout: Rollout, values: Values, return_target: Tensor, constraint_target: Tensor
    ) -> tuple[Tensor, Diagnostics]:
        """How far each constraint's branch is active, in [0, 1]."""
        config, constraints, back_off = self.config, self.constraints, self.constraints.back_off
        v_ret = self.in_z_range(values.now[..., :1], rollout.flat(return_target))
        v_cons = self.evaluation.constraint_value(values, constraint_target) / constraints.unit.size
        z, clipped = optimal_z(v_ret, v_cons, config.z_min, config.z_max)
        gap = branch_gap(v_ret, v_cons, z + back_off + config.z_offset * config.z_max)
        report = branch_report(rollout, z, clipped, gap) | {
            "z/margin": constraints.clearance.mean(),
            "z/widest_margin": back_off.max(),
            "z/price": constraints.log_multiplier.max().exp(),
        }
        return torch.sigmoid(gap / (config.switch_width * back_off)), report

    def in_z_range(self, value: Tensor, targets: Tensor) -> Tensor:
        """Scale returns so that those seen so far fill [z_min, z_max], in any units."""
        seen = torch.stack([-targets.min(), targets.max()])
        self.return_range.clamp_(min=max_over_ranks(seen))
        share = (value + self.return_range[0]) / self.return_range.sum().clamp(min=1e-30)
        padded = _RANGE_PADDING + (1 - 2 * _RANGE_PADDING) * share
        return self.config.z_min + (self.config.z_max - self.config.z_min) * padded

    def measure(self, rollout: Rollout) -> None:
        super().measure(rollout)
        self.constraints.unit.update(rollout.constraint)

    @property
    def value_units(self) -> Tensor:
        return torch.cat([self.return_spread.size, self.constraints.unit.size])

    def sampling(self) -> Sampling:
        config, archives = self.config, adapts(self.progress, self._settings)
        share = super().sampling().episode_share
        return Sampling(share, config.hard_share, archives and config.hard_share > 0)

    def nearness(self, worst: Tensor) -> Tensor:
        return self.constraints.nearness(worst)

    def take_screening(self, worst: Tensor, bound: float) -> None:
        self.constraints.take_screening(worst)
        self.screened_bound.fill_(bound)

    def take_failed_test(self, violated: Tensor, shortfall: float) -> None:
        self.constraints.widen(violated, shortfall, self._settings)

    @property
    def _settings(self) -> EPIConfig:
        return self._warm_settings if self.scouted else self.config

    @property
    def normalises_observations(self) -> bool:
        return super().normalises_observations and not self.scouted

    def begin_iteration(self, progress: float, seed: int, stride: float = 1.0) -> None:
        super().begin_iteration(progress, seed, stride)
        schedule = self.descent.optimisers["actor"].param_groups[0]
        schedule["lr"] = min(schedule["lr"], self._settings.actor_rate)

    def between_iterations(self, last_batch: TensorDictBase) -> None:
        if _scouting.is_due(self.config, self.progress, self.stride) and not self.models.learned():
            rollout = Rollout.of(last_batch, self.task.constraints)
            units = self.constraints.unit.size, self.state_spread.size
            if weights := _scouting.better_policy(self, rollout, *units):
                self.warm_start(weights)

    def warm_start(self, weights: dict[str, Tensor]) -> None:
        """Go on, in small steps, from actors that already know a far better manoeuvre."""
        self.policy.load_state_dict(weights)
        self.descent.optimisers["actor"].state.clear()
        self.scouted.fill_(True)
        for spread in (self.state_spread, self.return_spread, self.constraints.unit):
            spread.forget()
        self.constraints.reset(self._settings, _scouting.FIRST_BACK_OFF)
        self.begin_iteration(self.progress, self.generator.initial_seed(), self.stride)
