"""How functions are compiled and cached. No other module imports Numba."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
from llvmlite import binding
from numba import extending as extending
from numba.core import cgutils as cgutils
from numba.core import types as types
from numba.np.unsafe import ndarray

from dendropy_cir import __version__

# Without Numba's runtime nothing can be allocated, and so no references are counted.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
HAS_AVX512 = False
with suppress(RuntimeError):  # LLVM cannot tell on every system
    _named = vars(numba.config).get("CPU_FEATURES")  # where a user chooses them
    _features = binding.get_host_cpu_features().flatten() if _named is None else _named
    HAS_AVX512 = "+avx512f" in _features
_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from dendropy_cir\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_CONSTANT = re.compile(rb"\b[A-Z][A-Z_\d]+\b")

# Its declared type leaves the typing context among the arguments that callers pass.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic
to_fixed_tuple: Any = ndarray.to_fixed_tuple


def compiled(function: Callable[..., Any], **more: Any) -> Any:
    """Compile a function that only compiled code calls."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**options, **more)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile as ``compiled`` does, into each caller, whose constants then shape the loops."""
    return compiled(function, forceinline=True)


def summing(function: Callable[..., Any]) -> Any:
    """Compile as ``compiled`` does, but let sums be taken in any order, and so in vectors."""
    return compiled(function, fastmath={"reassoc", "contract", "nsz"})


def implementing(function: Callable[..., Any], choose: Callable[..., Any]) -> None:
    """Teach compiled code a function for new types: ``choose`` maps types to its code, or None."""
    options: Any = _OPTIONS | {"forceinline": True}
    extending.overload(function, jit_options=options, strict=False)(choose)


def entry_point(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep the result on disk where that is possible."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    with suppress(Exception):  # no folder can be written, or Numba's private classes have changed
        kept = _cache_class()(function)
        if sources_digest() in kept._cache_file._index_path:
            dispatcher._cache = kept
    return dispatcher


def for_types_of(entry: Any, *arguments: Any) -> Callable[..., Any]:
    """An entry point's code for arguments of just these types, which it then never checks.

    Numba's look at the types can take longer than a small kernel itself.
    """
    return cast(Callable[..., Any], entry.compile(tuple(map(numba.typeof, arguments))))


@cache
def sources_digest() -> str:
    """A digest of every module with compiled code, and of those whose constants they compile in.

    Numba's own check covers only the file of the entry point, and pip leaves its caches in place.
    """
    texts = {path: path.read_bytes() for path in _PACKAGE.rglob("*.py")}
    compiling = [path for path, text in texts.items() if b"engine.compiler import" in text]
    used = {Path(__file__), *compiling}
    for path in compiling:
        for module, names in _IMPORT.findall(texts[path]):
            if _CONSTANT.search(names):
                used.add(_PACKAGE.joinpath(*module.decode().split(".")).with_suffix(".py"))
    content = b"\0".join([__version__.encode(), *(texts[path] for path in sorted(used))])
    return hashlib.sha256(content).hexdigest()[:16]


@cache
def _cache_class() -> Any:
    """A Numba cache class that is keyed by ``sources_digest`` and survives disk errors."""
    from numba.core import caching

    numbas_files: Any = caching.CompileResultCacheImpl
    numbas_cache: Any = caching.FunctionCache

    class Files(numbas_files):  # type: ignore[misc]
        def get_filename_base(self, fullname: str, abiflags: str) -> Any:
            return super().get_filename_base(f"{fullname}-{sources_digest()}", abiflags)

    class Cache(numbas_cache):  # type: ignore[misc]
        _impl_class = Files

        def load_overload(self, sig: Any, target_context: Any) -> Any:
            # The first way saves half a second, by not importing the compiler's whole library.
            for load in (getattr(self, "_load_overload", None), super().load_overload):
                with suppress(Exception):
                    return load(sig, target_context)  # type: ignore[misc]
            with suppress(Exception):  # damaged, so it is compiled and saved anew
                self.flush()
            return None

        def save_overload(self, sig: Any, data: Any) -> None:
            with suppress(Exception):  # such as a full disk
                super().save_overload(sig, data)
                name = self._impl.filename_base.partition("-")[0]
                for path in Path(self.cache_path).glob(f"{name}-*.nb[ic]"):
                    if sources_digest() not in path.name:
                        path.unlink()

    return Cache
