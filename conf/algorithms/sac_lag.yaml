# The winners of conf/studies/search_sac_lag.yaml.
# It learns from a replay, so its budget is more updates on fewer episodes.
all:
  iterations: 300
  episodes: 16
  algorithm:
    graded: true
    constraint_margin: 0.1
    actor_rate: 6.0e-3
    critic_rate: 6.0e-3
    actor_steps: 12
    critic_steps: 24
    target_rate: 0.3
    temperature: 0.03
    temperature_rate: 0.01
    multiplier_rate: 0.03
    safety_end: 0
user:
  algorithm: {residual_weight: 0}
particles:
  algorithm: {residual_weight: 0}
locomotion:
  algorithm: {actor_hidden: [128, 128], critic_hidden: [128, 128]}
