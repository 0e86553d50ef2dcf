all:
  algorithm: {vgi_weight: 1}
