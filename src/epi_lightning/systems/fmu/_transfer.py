"""Variables as FMI passes them: those of each type together, and every array whole."""

from collections.abc import Iterable

import numpy as np

from epi_lightning.systems.fmu._description import TYPES, Description, Variable


class Transfer:
    """Values travel as a row of floats for the `elements`, with the variables at `columns`."""

    def __init__(self, model: Description, variables: Iterable[Variable]) -> None:
        variables, types = list(variables), TYPES[model.version]
        self.elements: list[Variable] = []
        groups, numbers = [], list[int]()
        for index, (name, dtype) in enumerate(types.items()):
            if arrays := {it.number: it for it in variables if it.type == name}:
                parts = [part for it in arrays.values() for part in model.siblings(it)]
                form = np.dtype(dtype)
                groups.append((index, ord(form.kind), form.itemsize, len(arrays), len(parts)))
                numbers += arrays
                self.elements += parts
        places = {it: column for column, it in enumerate(self.elements)}
        self.columns = np.array([places[it] for it in variables], dtype=np.int64)
        self.route = (
            np.array(groups, dtype=np.int64).reshape(-1, 5),
            np.array(numbers, dtype=np.uint32),
            np.zeros(8 * len(self.elements), dtype=np.uint8),
        )

    def __len__(self) -> int:
        return len(self.elements)

    def rows(self, given: dict[Variable, np.ndarray | float], count: int) -> np.ndarray:
        """An element that is not `given` keeps its own start value."""
        rows = np.empty((count, len(self)))
        for column, element in enumerate(self.elements):
            rows[:, column] = given.get(element, element.start or 0.0)
        return rows
