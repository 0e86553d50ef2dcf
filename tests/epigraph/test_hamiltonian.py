import math

import numpy as np
import torch
from scipy.linalg import solve_continuous_lyapunov

from epi_lightning.epigraph._hamiltonian import constraint_residual, return_hamiltonian

LOG_DISCOUNT = math.log(0.6)


def test_the_return_residual_vanishes_at_a_linear_systems_true_value():
    A, Q = np.array([[0.0, 1.0], [-2.0, -0.7]]), np.diag([1.0, 0.3])
    P = torch.tensor(solve_continuous_lyapunov((A + LOG_DISCOUNT / 2 * np.eye(2)).T, -Q))
    x = torch.randn(20, 2, dtype=torch.float64)
    rate, cost = x @ torch.tensor(A).T, (x @ torch.tensor(Q) * x).sum(-1)
    value, gradient = (x @ P * x).sum(-1), 2 * x @ P
    assert return_hamiltonian(value, gradient, rate, cost, LOG_DISCOUNT).abs().max() < 1e-12
    assert return_hamiltonian(value + 1, gradient, rate, cost, LOG_DISCOUNT).abs().min() > 0.5


def test_the_constraint_residual_vanishes_at_the_true_discounted_maximum():
    # x' = -x and c = x. From above 0, c only falls, so V = c. From below, V is c's discounted mean.
    x = torch.tensor([-2.0, -0.5, 0.5, 2.0])
    slope = torch.where(x > 0, 1.0, -LOG_DISCOUNT / (1 - LOG_DISCOUNT))

    def residual(value):
        return constraint_residual(value, slope[:, None], -x[:, None], x, LOG_DISCOUNT).abs()

    assert residual(slope * x).max() < 1e-6
    assert residual(slope * x + 0.3).min() > 0.1
    assert residual(slope * x - 0.3).min() > 0.1
