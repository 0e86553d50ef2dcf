"""EPI (Wang et al., ICLR 2026), with the corrected mathematics. `learn` is its Algorithm 1."""

from dataclasses import replace

import torch
from tensordict import TensorDictBase
from torch import Tensor

from epi_lightning._distributed import gather, max_over_ranks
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
_MOST_THOROUGH = 6.0
_AT_ONCE = 0.05  # share of the run


class EPI(ValueGradientAlgorithm):
    """Minimises the return V_ret while every constraint's V_cons stays at or under 0."""

    config_class = EPIConfig
    evaluation_class = EpigraphEvaluation
    constraints_class = ConstraintWeights
    config: EPIConfig
    evaluation: EpigraphEvaluation
    return_range: Tensor
    scouted: Tensor
    restarted: Tensor
    failed_tests: Tensor
    screened_bound: Tensor

    def __init__(self, config: EPIConfig, task: Problem, known: KnownTerms) -> None:
        super().__init__(config, task, known, heads=1 + task.constraints)
        self.constraints = self.constraints_class(config, task)
        self._warm_settings = _scouting.after_warm_start(config)
        self._second_settings = replace(config, safety_start=0.0, safety_end=_AT_ONCE)
        self.register_buffer("return_range", torch.full((2,), torch.finfo().min))  # -least, most
        self.register_buffer("scouted", torch.tensor(False))
        self.register_buffer("restarted", torch.tensor(False))
        self.register_buffer("failed_tests", torch.tensor(0))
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

        # Inner optimisation: the critics' target, residual and VGI losses.
        stage = return_stage.beside(constraint_stage)
        values, by_action, critic = self.inner_step(rollout, stage, values, target)
        if settings.critics_lead:
            v_cons = evaluation.constraint_value(values, v_cons)

        # Outer optimisation: z*, and with it each constraint's branch.
        on_constraint, outer = self.outer_step(rollout, values, v_ret, v_cons)

        # The actors descend the epigraph advantage.
        of_return, of_constraints = by_action[:, :, 0], by_action[:, :, 1:]
        ramp, unit = self.safety_ramp(), self.return_spread.size
        unit = unit.maximum(constraints.cost_of_a_move(of_return) * ~self.scouted)
        far = constraints.far_outside(rollout, v_cons) * settings.safety
        weights = constraints.multipliers(settings.constraint_weight, unit) * far.clamp(min=ramp)
        tail = settings.tail_weight * far.clamp(min=ramp == 1)
        weights = weights * on_constraint * constraints.tail_weights(v_cons, tail)
        if settings.critics_lead:  # the maximum of the paper's value follows one branch at a time
            of_return = of_return * (1 - ramp * on_constraint.amax(-1, keepdim=True))
        if constraints.screened:
            # A rare episode says nothing of the mean cost. But its cost shows why it was lost, or
            # how near a scouted manoeuvre came to that.
            of_return = of_return * (rollout.fresh | ~rollout.valid[-1] | self.scouted)[:, None]
        actor = self.actor_losses(rollout, of_return + (weights[..., None] * of_constraints).sum(2))

        # The dual step: each multiplier and back-off follows the episodes.
        constraints.adapt(rollout, self.progress, settings)

        report |= {"policy/scouted": 1.0} if self.scouted else {}
        report |= {"risk/bound": self.screened_bound.clone()} if constraints.screened else {}
        momentum = settings.momentum * (self.progress >= settings.safety_end)
        with self.descent.carried("actor", momentum):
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

    def cut_short(self, rollout: Rollout) -> None:
        super().cut_short(rollout)
        settings = self._settings
        if settings.safety and self.progress < settings.safety_end and self.task.has_equations:
            rollout.cut_after(self.constraints.has_left(rollout))

    def measure(self, rollout: Rollout) -> None:
        super().measure(rollout)
        self.constraints.unit.update(rollout.constraint)

    @property
    def value_units(self) -> Tensor:
        return torch.cat([self.return_spread.size, self.constraints.unit.size])

    def sampling(self) -> Sampling:
        config, archives = self.config, adapts(self.progress, self._settings)
        thorough = min(2.0 ** int(self.failed_tests), _MOST_THOROUGH)
        openings = self.task.kind == "environment"
        return Sampling(config.hard_share, archives and config.hard_share > 0, thorough, openings)

    def nearness(self, worst: Tensor) -> Tensor:
        return self.constraints.nearness(worst)

    def take_screening(self, worst: Tensor, bound: float) -> None:
        self.constraints.take_screening(worst)
        self.screened_bound.fill_(bound)

    def take_failed_test(self, violated: Tensor, shortfall: float) -> None:
        self.failed_tests += 1
        self.constraints.widen(violated, shortfall, self._settings)

    @property
    def _settings(self) -> EPIConfig:
        if self.scouted:
            return self._warm_settings
        return self._second_settings if self.restarted else self.config

    @property
    def normalises_observations(self) -> bool:
        return super().normalises_observations and not self.scouted

    def begin_iteration(self, progress: float, seed: int, stride: float = 1.0) -> None:
        super().begin_iteration(progress, seed, stride)
        schedule = self.descent.optimisers["actor"].param_groups[0]
        schedule["lr"] = min(schedule["lr"], self._settings.actor_rate)

    def between_iterations(self, last_batch: TensorDictBase) -> None:
        if _scouting.is_due(self.progress, self.stride):
            self.scout(last_batch)

    def scout(self, batch: TensorDictBase) -> None:
        """Adopt a planner's manoeuvre, if it is far better than the actors' in this batch."""
        if self.config.scout and self.config.safety and not (self.scouted or self.models.learned()):
            rollout = Rollout.of(batch, self.task.constraints)
            units = self.constraints.unit.size, self.state_spread.size
            if weights := _scouting.better_policy(self, rollout, *units):
                self.warm_start(weights)

    def start_again(self) -> None:
        """From new weights, and with safety from the first iteration."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(gather(self.generator.initial_seed())[0])
            self.take_over(type(self)(self.config, self.task, self.known).state_dict())
        self.restarted.fill_(True)

    def take_over(self, weights: dict[str, Tensor]) -> None:
        self.load_state_dict(weights)
        for optimiser in self.descent.optimisers.values():
            optimiser.state.clear()

    def warm_start(self, weights: dict[str, Tensor]) -> None:
        """Go on, in small steps, from actors that already know a far better manoeuvre."""
        self.policy.load_state_dict(weights)
        self.descent.optimisers["actor"].state.clear()
        self.scouted.fill_(True)
        for spread in (self.state_spread, self.return_spread, self.constraints.unit):
            spread.forget()
        self.constraints.reset(self._settings)
        self.begin_iteration(self.progress, self.generator.initial_seed(), self.stride)
