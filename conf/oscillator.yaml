task:
  name: oscillator
