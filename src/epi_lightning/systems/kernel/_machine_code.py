"""From LLVM's text to a function that Python can call. The object code is kept on disk."""

import ctypes
import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import llvmlite
from llvmlite import binding as llvm
from platformdirs import user_cache_path

from epi_lightning._errors import EpiError
from epi_lightning._files import replacing

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 4)


@lru_cache(maxsize=64)
def machine_code(text: str) -> Callable[..., None]:
    """The module's function `run`. A call releases Python's lock, so threads use several cores."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    machine = llvm.Target.from_default_triple().create_target_machine(
        cpu, features, opt=1, jit=True
    )
    digest = hashlib.sha256(f"{llvmlite.__version__} {cpu} {features} {text}".encode())
    kept = user_cache_path("epi_lightning") / f"{digest.hexdigest()[:32]}.o"
    try:
        compiled = kept.read_bytes()
    except OSError:
        compiled = b""
    if compiled[:32] != hashlib.sha256(compiled[32:]).digest():  # a damaged one would crash
        code = machine.emit_object(llvm.parse_assembly(text))
        compiled = hashlib.sha256(code).digest() + code
        with suppress(OSError, EpiError), replacing(kept) as partial:
            partial.write_bytes(compiled)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(compiled[32:]))
    engine.finalize_object()
    function = _SIGNATURE(engine.get_function_address("run"))
    vars(function)["engine"] = engine  # which owns the code
    return function
