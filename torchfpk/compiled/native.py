"""Machine code from LLVM's assembly, kept on disk between runs.

A file's name is a hash of all that its code depends on, the processor included. It is written
whole under another name and then renamed, and is read only if its checksum holds. So jobs on
different machines may share the folder at any time. Where it cannot be written, code stays in
memory.
"""

import ctypes
import hashlib
import os
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

ENTRY = "entry"
"""The one function that a module exports: void entry(i64* arguments)."""

Routine = Callable[[Any], None]

_LOCK = threading.RLock()
_LOADED: dict[str, tuple[Routine, object]] = {}  # each with the engine that owns its memory


def cache_folder() -> Path:
    """Where compiled code is kept. It may be deleted at any time."""
    if chosen := os.environ.get("TORCHFPK_CACHE"):
        return Path(chosen)
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return (Path(base) if base else Path.home() / ".cache") / "torchfpk"


def routine(assembly: str) -> Routine:
    """The entry of a module, which runs without the GIL."""
    with _LOCK:
        name = _name(assembly)
        if name not in _LOADED:
            code = _read(name)
            if code is None:
                code = _compile(assembly)
                _write(name, code)
            _LOADED[name] = _load(code)
        return _LOADED[name][0]


@cache
def processor() -> tuple[str, str]:
    """This processor's name and features, as LLVM spells them."""
    llvm = _llvm()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


@cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


def _name(assembly: str) -> str:
    whole = (assembly, _llvm().llvm_version_info, _llvm().get_process_triple(), processor())
    return hashlib.sha256(repr(whole).encode()).hexdigest()[:40]


def _read(name: str) -> bytes | None:
    with suppress(OSError, RuntimeError):  # RuntimeError: there is no home folder
        stored = (cache_folder() / name).read_bytes()
        if hashlib.sha256(name.encode() + stored[32:]).digest() == stored[:32]:
            return stored[32:]
    return None


def _write(name: str, code: bytes) -> None:
    with suppress(OSError, RuntimeError):
        cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = cache_folder() / f"{name}.{uuid.uuid4().hex}"
        try:
            draft.write_bytes(hashlib.sha256(name.encode() + code).digest() + code)
            draft.replace(cache_folder() / name)
        finally:
            draft.unlink(missing_ok=True)


def _machine() -> Any:
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(*processor(), opt=2, reloc=reloc, jit=True)


def _compile(assembly: str) -> bytes:
    llvm, machine = _llvm(), _machine()
    module = llvm.parse_assembly(assembly)
    module.triple, module.data_layout = llvm.get_process_triple(), str(machine.target_data)
    module.verify()
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))


def _load(code: bytes) -> tuple[Routine, object]:
    llvm = _llvm()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address(ENTRY)), engine
