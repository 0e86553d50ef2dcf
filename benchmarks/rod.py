"""A plant of many states, written a component at a time as people often do."""

from torch import Tensor

from epi_lightning import ODESystem


class Rod(ODESystem):
    """A bar of `nodes` temperatures, and three heaters that may not scorch it: degrees, minutes."""

    action_sizes = (1, 1, 1)
    control_bounds = (0, 150)

    def __init__(self, nodes: int = 40) -> None:
        self.start_bounds = [(18, 24)] * nodes
        self.heated = [
            block + place for block in range(0, nodes, 40) for place in (5, 20, 34)
        ]  # a longer bar repeats the pattern

    def f(self, x: Tensor, u: Tensor) -> list[Tensor]:
        heat = {node: u[:, index % 3] for index, node in enumerate(self.heated)}
        own = x.unbind(-1)
        return [
            4 * (left - 2 * here + right) - 0.02 * (here - 20) + heat.get(node, 0)
            for node, (left, here, right) in enumerate(
                zip([own[0], *own], own, [*own[1:], own[-1]], strict=False)
            )
        ]

    def l(self, x: Tensor, u: Tensor) -> Tensor:
        return sum((it - 80) ** 2 for it in x.unbind(-1)) / x.shape[1] + 0.001 * u.square().sum(-1)

    def c(self, x: Tensor) -> list[Tensor]:
        return [x[:, self.heated[index::3]].amax(-1) - 95 for index in range(3)]
