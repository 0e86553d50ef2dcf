task:
  name: mpe_predator_prey
