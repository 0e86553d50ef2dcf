"""The class that users subclass to bring a discrete-time model."""

from abc import abstractmethod
from typing import Any, NoReturn

from torch import Tensor

from epi_lightning.systems.ode._public import ODESystem


class DiscreteSystem(ODESystem):
    """x_next = step(x, u), with a decision at every step. The rest is as in `ODESystem`.

    A step costs `dt` times l at its start, and c is read at the steps.
    """

    dt: float = 1.0
    """The length of a step, s."""

    @abstractmethod
    def step(self, x: Tensor, u: Tensor) -> Any:
        """The next state [n, state], or a list of its columns."""

    def f(self, x: Tensor, u: Tensor) -> NoReturn:
        raise NotImplementedError("a discrete-time model has no rate")
