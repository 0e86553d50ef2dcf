"""Clean stops."""

import signal
import threading
from typing import Any

from lightning import Callback, Trainer

from epi_lightning.training.callbacks._iterations import STOP_SIGNALS, Iterations


class GracefulStop(Callback):
    """Ctrl-C or SIGTERM, to any rank, ends all ranks after the iteration."""

    def __init__(self, iterations: Iterations) -> None:
        self._iterations = iterations
        self._previous: dict[int, Any] = {}

    def _note(self, number: int, frame: Any) -> None:
        if number == self._iterations.own_signal == signal.SIGINT:
            raise KeyboardInterrupt
        self._iterations.own_signal = number

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        # Replaces Lightning's handler of SIGTERM, which can hang under DDP, and with it the
        # broadcast that it costs every step.
        trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                self._previous[number] = signal.signal(number, self._note)

    def close(self) -> None:
        """Lightning puts back the handler of SIGTERM."""
        if signal.SIGINT in self._previous:
            signal.signal(signal.SIGINT, self._previous[signal.SIGINT])
