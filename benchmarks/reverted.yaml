# From the repository's root: python -m epi_lightning sweep benchmarks/reverted.yaml
version: 1
title: Our departures from the paper that no setting undoes
configs: [mpe_corridor]
seeds: [113, 114, 115]
episodes: 2000
overrides: {episodes: 64, iterations: 100, algorithm.dynamics: learned, algorithm.cost: learned}
variants:
  unscaled z: {algorithm.name: 'benchmarks/reverted.py:UnscaledZ'}
  composite target: {algorithm.name: 'benchmarks/reverted.py:CompositeTarget'}
  undiscounted residual: {algorithm.name: 'benchmarks/reverted.py:UndiscountedResidual'}
  Jacobian of the rate: {algorithm.name: 'benchmarks/reverted.py:RateJacobian'}
  summed constraint: {algorithm.name: 'benchmarks/reverted.py:SummedConstraint'}
  max in the advantage: {algorithm.name: 'benchmarks/reverted.py:MaxAdvantage'}
  team switch: {algorithm.name: 'benchmarks/reverted.py:TeamSwitch'}
  critic alone: {algorithm.name: 'benchmarks/reverted.py:CriticAlone'}
  ends of intervals: {algorithm.name: 'benchmarks/reverted.py:IntervalEnds'}
  tanh actors: {algorithm.name: 'benchmarks/reverted.py:TanhActors'}
  # With as many steps as the cost model, since the network now has all of f to learn.
  no linear map: {algorithm.name: 'benchmarks/reverted.py:NetworkDynamics', algorithm.dynamics_steps: 12}
