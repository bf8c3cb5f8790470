"""The one way in which kernels are compiled."""

import gc
import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock

Function = TypeVar("Function", bound=Callable[..., Any])
Flag = bool | np.bool_  # pass a constant as NumPy's, or numba compiles the step again for that value

_numba_caching: Any = caching
_config: Any = numba.config
_LONGEST_WAIT = 30.0
# Agents need POSIX anyway. Elsewhere a lock can be a mere file, which outlives its holder.
_HAS_LOCKS = hasattr(os, "fork")
_DIGEST_BYTES = hashlib.sha256().digest_size
# Sums may be reordered, which lets them vectorise; NaN keeps its meaning, since it marks a blank.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


@cache
def _sources_digest() -> bytes:
    """A kernel holds the steps that it calls from other files, whose changes numba would not notice."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).digest()


class _CheckedFile(_numba_caching.IndexDataCacheFile):  # type: ignore[misc]
    """Machine code is stored with its digest, since a flipped bit could crash or give a wrong number."""

    def _dump(self, content: object) -> bytes:
        data: bytes = super()._dump(content)
        return data + hashlib.sha256(data).digest()

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        whole = hashlib.sha256(data[:-_DIGEST_BYTES]).digest() == data[-_DIGEST_BYTES:]
        return super()._load_data(name) if whole else None


class _Cache(_numba_caching.FunctionCache):  # type: ignore[misc]
    """A cache only saves time, so one that is damaged or full costs a compilation and nothing more."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), _sources_digest()
        self._cache_file = _CheckedFile(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: object, context: object) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged index can raise anything
            try:
                self.flush()
            except OSError:
                self.disable()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


@contextmanager
def _one_at_a_time(lock: Path | None) -> Iterator[None]:
    """Of agents that start together, one compiles a kernel and the rest load its result."""
    with global_compiler_lock, ExitStack() as stack:
        if lock and _HAS_LOCKS:
            from filelock import FileLock

            with suppress(OSError, NotImplementedError):  # a time-out too
                stack.enter_context(FileLock(lock, timeout=_LONGEST_WAIT, poll_interval=0.02))
        yield


@contextmanager
def _without_waste(*, plain: bool) -> Iterator[None]:
    """Collecting garbage takes an eighth of a compilation, and reshaping loops up to half."""
    collecting, level, vectorising = gc.isenabled(), _config.OPT, _config.LOOP_VECTORIZE
    gc.disable()
    if plain:
        _config.OPT, _config.LOOP_VECTORIZE = type(level)(1), False
    try:
        yield
    finally:
        _config.OPT, _config.LOOP_VECTORIZE = level, vectorising
        if collecting:
            gc.enable()


def step(function: Function) -> Function:
    """A part of kernels, which allocates nothing. Python cannot call it."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "_nrt": False}
    return cast(Function, numba.njit(**options)(function))


def kernel(function: Function, *, plain: bool = False) -> Function:
    """Compile on first use, without the GIL, and keep the machine code if there is a folder to keep it in."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    compile, lock = compiled.compile, None
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
        lock = Path(compiled._cache.cache_path, function.__name__ + ".lock")

    def compile_once(signature: Any) -> Any:
        with _one_at_a_time(lock), _without_waste(plain=plain):
            return compile(signature)

    compiled.compile = compile_once
    return cast(Function, compiled)


def plain_kernel(function: Function) -> Function:
    """For one whose loops gain nothing by being vectorised, such as one that works in lanes."""
    return kernel(function, plain=True)
