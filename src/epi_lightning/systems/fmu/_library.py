"""An FMU's loaded code, through FMPy, and the instances that are made of it."""

import copy
import ctypes
import os
import shutil
import tempfile
from collections import deque
from collections.abc import Mapping
from contextlib import chdir, suppress
from functools import cache
from pathlib import Path
from typing import Any

from epi_lightning._errors import ConfigError
from epi_lightning.systems.fmu import _kernels as kernels
from epi_lightning.systems.fmu._description import EXCHANGE, Description

_said: deque[str] = deque(maxlen=1)  # FMPy's logger for FMI 2 is one for the whole process


def last_words() -> str:
    """A sentence with the FMU's last complaint, or nothing."""
    return f" It said: {_said.pop()}" if _said else ""


def _note(status: int, message: bytes | None) -> None:
    if status > kernels.OK and message:
        _said.append(message.decode(errors="replace").strip())


def _log3(environment: Any, status: int, category: bytes, message: bytes) -> None:
    _note(status, message)


@cache
def _callbacks() -> tuple[Any, Any]:
    """For FMI 2, and the logger that FMPy's proxy goes on calling."""
    from fmpy import fmi2

    logger = fmi2.fmi2CallbackLoggerTYPE(lambda *said: _note(said[2], said[4]))
    callbacks = fmi2.fmi2CallbackFunctions(logger)
    # The C library's own, since FMPy's defaults would enter Python for every allocation.
    callbacks.allocateMemory = ctypes.cast(fmi2.calloc, fmi2.fmi2CallbackAllocateMemoryTYPE)
    callbacks.freeMemory = ctypes.cast(fmi2.free, fmi2.fmi2CallbackFreeMemoryTYPE)
    with suppress(ImportError, OSError):  # without it, messages keep their % signs
        from fmpy.logging import addLoggerProxy

        addLoggerProxy(ctypes.byref(callbacks))
    return callbacks, logger


class Instance:
    def __init__(self, model: Description, code: Any) -> None:
        self._model, self._used = model, False
        self.fmi = copy.copy(code)  # it shares the loaded functions
        self._instantiate()
        names = (f"fmi{model.version}{pair[model.version - 2]}" for pair in kernels.FUNCTIONS)
        functions: list[Any] = [getattr(code.dll, name, None) for name in names]
        self._addresses = [ctypes.cast(it, ctypes.c_void_p).value or 0 for it in functions]

    @property
    def row(self) -> list[int]:
        """Of the kernels' table."""
        return [self.fmi.component, *self._addresses]

    def _instantiate(self) -> None:
        is_old = self._model.version == 2
        try:
            self.fmi.instantiate(
                **{"callbacks": _callbacks()[0]} if is_old else {"logMessage": _log3}
            )
        except Exception as error:
            raise ConfigError(
                f"{self._model.name} could not be instantiated.{last_words()}"
            ) from error

    def free(self) -> None:
        if component := self.fmi.component:
            self.fmi.component = None
            getattr(self.fmi, f"fmi{self._model.version}FreeInstance")(component)

    def _set(self, values: Mapping[int, float]) -> None:
        if values:
            setter = self.fmi.setReal if self._model.version == 2 else self.fmi.setFloat64
            setter(list(values), list(values.values()))

    def get(self, references: list[int]) -> list[float]:
        getter = self.fmi.getReal if self._model.version == 2 else self.fmi.getFloat64
        return getter(references) if references else []

    def states(self) -> list[float]:
        states = (ctypes.c_double * len(self._model.states))()
        self.fmi.getContinuousStates(states, len(states))
        return list(states)

    def initialise(self, values: Mapping[int, float], inputs: Mapping[int, float]) -> bool:
        """At time 0, from any state. Returns whether the FMU accepted these values."""
        from fmpy.fmi1 import FMICallException

        fmi, tolerance = self.fmi, self._model.tolerance
        if self._used:
            try:
                fmi.reset()
            except FMICallException:  # some exporters never wrote it
                self.free()
                self._instantiate()
        self._used = True
        _said.clear()
        try:
            self._set(values)
            if self._model.version == 2:
                fmi.setupExperiment(tolerance)
                fmi.enterInitializationMode()
            else:
                fmi.enterInitializationMode(tolerance)
            self._set(inputs)
            fmi.exitInitializationMode()
        except FMICallException:
            return False
        return True


class Library:
    """The file, unpacked. One that allows a single instance is copied and loaded for each."""

    def __init__(self, model: Description) -> None:
        import fmpy

        self._model, self._owner = model, os.getpid()
        self._folder = Path(tempfile.mkdtemp(prefix="epi_fmu_"))
        self._loaded: list[Any] = []
        self.instances: list[Instance] = []
        try:
            fmpy.extract(model.path, self._folder)
        except Exception as error:
            self.close()
            raise ConfigError(f"{model.path} cannot be unpacked: {error}") from error

    def _load(self) -> Any:
        from fmpy import fmi2, fmi3

        model, binary = self._model, self._folder / self._model.binary
        kinds = {2: (fmi2.FMU2Slave, fmi2.FMU2Model), 3: (fmi3.FMU3Slave, fmi3.FMU3Model)}
        if model.single_instance:
            twin = binary.with_stem(f"{binary.stem}_{os.getpid()}_{len(self._loaded)}")
            binary = Path(shutil.copy(binary, twin))
        try:
            with chdir(Path.cwd()):  # FMPy leaves it, and stays away if loading fails
                return kinds[model.version][model.kind == EXCHANGE](
                    guid=model.token,
                    modelIdentifier=binary.stem,
                    unzipDirectory=str(self._folder),
                    instanceName=model.identifier,
                )
        except Exception as error:
            raise ConfigError(f"the binary of {model.name} cannot be loaded: {error}") from error

    def add_instance(self) -> None:
        if self._model.single_instance or not self._loaded:
            self._loaded.append(self._load())
        self.instances.append(Instance(self._model, self._loaded[-1]))

    def close(self, sound: bool = True) -> None:
        """An FMU that is not `sound` may not be called again, even to free it."""
        if os.getpid() != self._owner:  # a forked worker leaves the files to its parent
            return
        while sound and self.instances:
            self.instances.pop().free()
        while sound and self._loaded:
            self._loaded.pop().freeLibrary()
        self.instances, self._loaded = [], []
        shutil.rmtree(self._folder, ignore_errors=True)
