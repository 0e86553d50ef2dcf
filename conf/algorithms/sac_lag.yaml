# The winners of conf/studies/search_sac_lag.yaml.
# It learns from a replay, so its budget is more updates on fewer episodes.
all:
  iterations: 300
  episodes: 16
  algorithm:
    actor_rate: 3.0e-3
    critic_rate: 3.0e-3
    actor_steps: 8
    critic_steps: 24
    target_rate: 0.05
    temperature_rate: 0.01
    multiplier_rate: 0.05
    safety_end: 0
locomotion:
  algorithm: {actor_hidden: [128, 128], critic_hidden: [128, 128]}
mpe_corridor:
  algorithm: {target_rate: 0.2}
