version: 1
title: Q3. With and without the epigraph
configs: [paper/oscillator]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
overrides: {episodes: 48, iterations: 625}  # the paper's 30,000 episodes
variants:
  epi: {}
  # The same learner, with one critic of the cost plus a jump at c = 0.
  penalty: {algorithm.name: penalty, algorithm.critics_lead: true, algorithm.graded_weight: 0,
    algorithm.penalty_scale: 0.3}
quick:
  seeds: [113, 114, 115]
  overrides: {iterations: 140}
