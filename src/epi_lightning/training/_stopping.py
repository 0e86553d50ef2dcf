"""Clean stops."""

import signal
import threading
from typing import Any

import torch
from lightning import Callback, Trainer

from epi_lightning._distributed import max_over_ranks


class GracefulStop(Callback):
    """Ctrl-C or SIGTERM, to any rank, ends all ranks after the iteration."""

    def __init__(self) -> None:
        self.signal = 0
        self._received = 0
        self._previous: dict[int, Any] = {}

    def _note(self, number: int, frame: Any) -> None:
        if number == self._received == signal.SIGINT:
            raise KeyboardInterrupt
        self._received = number

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        # Replaces Lightning's handler of SIGTERM, which can hang under DDP.
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous[number] = signal.signal(number, self._note)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        received = torch.tensor(int(self._received), device=trainer.strategy.root_device)
        self.signal = int(max_over_ranks(received))
        trainer.should_stop |= bool(self.signal)

    def close(self) -> None:
        """Lightning puts back the handler of SIGTERM."""
        if signal.SIGINT in self._previous:
            signal.signal(signal.SIGINT, self._previous[signal.SIGINT])
