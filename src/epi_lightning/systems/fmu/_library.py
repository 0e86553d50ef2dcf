"""An FMU's loaded code, through FMPy, and the instances that are made of it."""

import copy
import ctypes
import os
import re
import shutil
import tempfile
from collections import deque
from collections.abc import Callable
from contextlib import chdir, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from epi_lightning._errors import ConfigError
from epi_lightning.systems.fmu import _kernels as kernels
from epi_lightning.systems.fmu._description import EXCHANGE, TYPES, Description
from epi_lightning.systems.fmu._transfer import Transfer

_said: deque[str] = deque(maxlen=3)  # FMPy's logger for FMI 2 is one for the whole process


def last_words() -> str:
    """A sentence with the FMU's last complaints, or nothing."""
    words = " ".join(dict.fromkeys(_said))
    _said.clear()
    return words and f" It said: {words}"


def require_alive(model: Description, status: int = kernels.OK) -> None:
    """After a fatal error FMI allows no call of any instance, not even to free it."""
    if status == kernels.FATAL:
        model.fatal = f"{model.name} reported a fatal error.{last_words()}"
    if model.fatal:
        raise ConfigError(model.fatal)


def _note(status: int, message: bytes | None) -> None:
    if status > kernels.OK and message:
        _said.append(" ".join(message.decode(errors="replace").split()))


@cache
def _complaints(categories: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(it for it in categories if re.search("(?i)error|fatal|discard", it))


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


@cache
def _thread_key() -> int:
    key = ctypes.c_uint()
    ctypes.CDLL(None).pthread_key_create(ctypes.byref(key), None)
    return key.value


def _give_a_thread_key(dll: ctypes.CDLL) -> None:
    """OpenModelica's FMUs never create theirs. They overwrite key 0, and Python then crashes."""
    if os.name == "posix" and hasattr(dll, "mmc_thread_data_key"):
        key = ctypes.c_uint.in_dll(dll, "mmc_thread_data_key")
        key.value = key.value or _thread_key()


def functions(version: int) -> list[str]:
    """Those of the kernels' table."""
    names = [pair[version - 2] for pair in kernels.FUNCTIONS]
    names += [way + kind for kind in TYPES[version] for way in ("Get", "Set")]
    return [f"fmi{version}{it}" for it in names]


class Instance:
    def __init__(self, model: Description, code: Any) -> None:
        self._model, self._used = model, False
        self.fmi = copy.copy(code)  # it shares the loaded functions
        found: list[Any] = [getattr(code.dll, it, None) for it in functions(model.version)]
        addresses = [ctypes.cast(it, ctypes.c_void_p).value or 0 for it in found]
        self.row = np.array([0, *addresses], dtype=np.int64)  # of the kernels' table
        self._instantiate()

    def _instantiate(self) -> None:
        logger = (
            {"callbacks": _callbacks()[0]} if self._model.version == 2 else {"logMessage": _log3}
        )
        try:
            self.fmi.instantiate(loggingOn=True, **logger)
        except Exception as error:
            raise ConfigError(
                f"{self._model.name} could not be instantiated.{last_words()}"
            ) from error
        self.row[kernels.INSTANCE] = self.fmi.component

    def free(self) -> None:
        if component := self.fmi.component:
            self.fmi.component = None
            getattr(self.fmi, f"fmi{self._model.version}FreeInstance")(component)

    def _accepts(self, function: Callable, *arguments: Any) -> bool:
        """Of FMPy's functions, which raise a status, and of the kernels, which return it."""
        from fmpy.fmi1 import FMICallException

        try:
            status = function(*arguments) or kernels.OK
        except FMICallException as error:
            status = error.status
        require_alive(self._model, status)
        return status <= kernels.WARNING

    def transfer(self, way: int, transfer: Transfer, values: np.ndarray) -> bool:
        given = self.row, way, self._model.version, transfer.route, values
        return self._accepts(kernels.transfer, *given)

    def initialise(
        self, time: float, values: tuple[Transfer, np.ndarray], inputs: tuple[Transfer, np.ndarray]
    ) -> bool:
        """From any state. Returns whether the FMU accepted these values."""
        categories = self._model.log_categories
        # With the others it may log every call, and some failures too are filed under those.
        if self._initialise(time, values, inputs, _complaints(categories)):
            return True
        if categories and not _said:
            self._initialise(time, values, inputs, categories)
        return False

    def _initialise(self, time: float, values: Any, inputs: Any, logged: tuple[str, ...]) -> bool:
        fmi, model, accepts = self.fmi, self._model, self._accepts
        if self._used and not accepts(fmi.reset):  # some exporters never wrote it
            self.free()
            self._instantiate()
        self._used = True
        if logged:
            accepts(fmi.setDebugLogging, True, logged)
        _said.clear()
        begin = fmi.setupExperiment if model.version == 2 else fmi.enterInitializationMode
        return (
            self.transfer(kernels.SET, *values)
            and accepts(begin, model.tolerance, time)
            and (model.version > 2 or accepts(fmi.enterInitializationMode))
            and self.transfer(kernels.SET, *inputs)
            and accepts(fmi.exitInitializationMode)
        )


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
            _give_a_thread_key(self._loaded[-1].dll)
        self.instances.append(Instance(self._model, self._loaded[-1]))

    def close(self) -> None:
        if os.getpid() != self._owner:  # a forked worker leaves the files to its parent
            return
        while self.instances and not self._model.fatal:
            self.instances.pop().free()
        while self._loaded and not self._model.fatal:
            self._loaded.pop().freeLibrary()
        self.instances, self._loaded = [], []
        shutil.rmtree(self._folder, ignore_errors=True)
