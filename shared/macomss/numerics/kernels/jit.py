"""The one way in which kernels are compiled."""

import hashlib
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock

Function = TypeVar("Function", bound=Callable[..., Any])

_numba_caching: Any = caching
_LONGEST_WAIT = 30.0
# Agents need POSIX anyway. Elsewhere a lock can be a mere file, which outlives its holder.
_HAS_LOCKS = hasattr(os, "fork")
_DIGEST_BYTES = hashlib.sha256().digest_size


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
        stamp = self._impl.locator.get_source_stamp()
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


def _one_at_a_time(compile: Callable[[Any], Any], lock: Path) -> Callable[[Any], Any]:
    """Agents that start together would each compile the kernel. Now one does, and the rest load its
    result."""

    def locked(signature: Any) -> Any:
        if not _HAS_LOCKS:
            return compile(signature)
        from filelock import FileLock

        with global_compiler_lock, ExitStack() as stack:
            with suppress(OSError, NotImplementedError):  # a time-out too
                stack.enter_context(FileLock(lock, timeout=_LONGEST_WAIT, poll_interval=0.02))
            return compile(signature)

    return locked


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL, and keep the machine code if there is a folder to keep it in."""
    # Sums may be reordered, which lets them vectorise; NaN keeps its meaning, since it marks a blank.
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": {"reassoc", "contract"},
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    }
    compiled: Any = numba.njit(**options)(function)
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
        compiled.compile = _one_at_a_time(
            compiled.compile, Path(compiled._cache.cache_path, function.__name__ + ".lock")
        )
    return cast(Function, compiled)
