"""A ring of recent transitions.

TorchRL's buffers sample by storage position. This one samples by age, so it draws the same
transitions after a checkpoint, and its rows can be dealt out to another number of ranks.
"""

import torch
from torch import Tensor


class Replay:
    def __init__(self, batches: int) -> None:
        self._batches = batches  # capacity, in batches as large as the first
        self._rows = torch.empty(0, 0)
        self._shapes: list[torch.Size] = []
        self._oldest = self._size = 0
        self._restored: Tensor | None = None

    def extend(self, batch_size: int, *columns: Tensor) -> None:
        """Add transitions, [n, ...] in each column, from a batch of `batch_size`."""
        rows = torch.cat([column.float().reshape(len(column), -1) for column in columns], -1)
        if not self._shapes:
            self._shapes = [column.shape[1:] for column in columns]
            self._rows = rows.new_empty(self._batches * batch_size, rows.shape[1])
            # The hazard has a column, and a resumed run may have switched it on or off.
            if self._restored is not None and self._restored.shape[1] == rows.shape[1]:
                self._append(self._restored[-len(self._rows) :].to(rows))
            self._restored = None
        self._append(rows)

    def _positions(self, ages: Tensor) -> Tensor:
        return (self._oldest + ages.to(self._rows.device)) % len(self._rows)

    def _append(self, rows: Tensor) -> None:
        self._rows[self._positions(self._size + torch.arange(len(rows)))] = rows
        dropped = max(0, self._size + len(rows) - len(self._rows))
        self._oldest = (self._oldest + dropped) % len(self._rows)
        self._size += len(rows) - dropped

    def _draw(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.randint(self._size, (count,), generator=generator)

    def sample(self, count: int, generator: torch.Generator) -> list[Tensor]:
        rows = self._rows.index_select(0, self._positions(self._draw(count, generator)))
        parts = rows.split([shape.numel() for shape in self._shapes], -1)
        return [
            part.reshape(count, *shape) for part, shape in zip(parts, self._shapes, strict=True)
        ]

    def dump(self) -> Tensor | None:
        """All rows, oldest first."""
        if not self._size:
            return self._restored
        return self._rows[self._positions(torch.arange(self._size))].cpu()

    def restore(self, rows: Tensor | None) -> None:
        self._restored = rows
