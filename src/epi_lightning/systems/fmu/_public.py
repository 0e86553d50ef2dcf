"""The class that users subclass to bring an FMU."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor


class FMUSystem(ABC):
    """A plant in a Functional Mock-up Unit of FMI 2 or 3, for Model Exchange or Co-Simulation.

    Each method is given `x`, which holds any of the FMU's variables as a column [n], by name:
    `x.level`, or `x["tank.level"]`. It may add an argument named `t`, for the time [n]. `l` and `c`
    may add `u_prev`, the inputs of the decision before, also by name.
    Only `fmu`, `inputs`, `outputs`, `l` and `c` are required.
    """

    fmu: str | Path
    """The file's path, from the folder of the subclass's own file. Opening it runs its code."""

    inputs: Mapping[str, Sequence[float]]
    """The controls, each with its (low, high)."""

    outputs: Sequence[str]
    """What is measured, and so all that agents see: any variables, or "t"."""

    start_bounds: Mapping[str, Any]
    """(low, high) of the start values that each episode draws, or a number."""

    parameter_bounds: Mapping[str, Any]
    """The same, of parameters and of inputs that are no controls."""

    signals: Mapping[str, Any]
    """A `Series` or `Steps` by name, read as `p.price`. One that names an input drives it."""

    start_time: Any
    """(low, high) of the FMU's time as an episode starts, or a number. By default, `warm_up`."""

    warm_up: float
    """For how many seconds the FMU runs before each episode, under `initial_control`."""

    warm_up_inputs: Mapping[str, float]
    """The inputs that have other values meanwhile."""

    disturbances: Mapping[str, float]
    """White noise on chosen states' rates, as for an ODE. It needs Model Exchange."""

    kind: str
    """Which to use of an FMU that has both: "model_exchange" or "co_simulation"."""

    action_sizes: Sequence[int]
    """How many of the `inputs` each agent sets, in order. By default one agent sets them all."""

    sees: Sequence[Sequence[str]]
    """For each agent, which of the `outputs` it sees. By default, all."""

    sensor_noise: Mapping[str, float]
    """The deviation of the error with which agents see chosen `outputs`."""

    control_levels: Mapping[str, Sequence[float]]
    """The only values of chosen controls, which `inputs` need not list. By default a Boolean or an
    integer takes every whole number within its bounds."""

    control_rate_bounds: Sequence[Any]
    """Each input's (low, high) change in a second, or None; or one pair for all."""

    initial_control: Sequence[float]
    """The inputs with which the FMU is initialised. By default, as for an ODE."""

    constraint_names: Sequence[str]

    terminated: Callable[..., Tensor]
    """`terminated(self, x)` is where the episode has failed and ends early, [n]."""

    succeeded: Callable[..., Tensor]
    """`succeeded(self, x)` is where the episode has reached its aim and ends, [n]."""

    final_cost: Callable[..., Tensor]
    """`final_cost(self, x)` is charged once, however the episode ends, [n]."""

    final_constraint: Callable[..., Any]
    """`final_constraint(self, x)` has the forms of `c`, and must hold where the episode ends."""

    @abstractmethod
    def l(self, x: Any) -> Tensor:
        """The team's cost rate [n], in any units."""

    @abstractmethod
    def c(self, x: Any) -> Any:
        """Signed distances, negative when safe: [n], [n, k], a list, or a dict that names them."""
