"""How the kernel is compiled and cached.

`numba.njit` optimises a function and makes machine code of it again for each function above it in the chain
of calls. An `inner` function is only translated, into the module of the outermost, where that happens once.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, get_args, get_type_hints
from weakref import WeakKeyDictionary

import numpy as np
from numba import from_dtype, types
from numba.core.typing.templates import AbstractTemplate, infer, infer_global
from numba.extending import lower_builtin

from qsr_lab.compiling import cached_njit
from qsr_lab.estimation.kernel.lanes import LANES

Function = TypeVar("Function", bound=Callable[..., Any])

# These parts of fast maths keep NaN and infinity meaningful.
outermost = cached_njit(nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "arcp", "nsz"})
_PLAIN_PYTHON = ("descents", "problem", "starts")
_translated: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()


def inner(function: Function) -> Function:
    """Lets compiled code call a function. It returns what its annotation says: None, numbers or a tuple."""

    @infer
    class Typing(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, arguments: Any, _: Any) -> Any:
            return _numba_type(get_type_hints(function)["return"])(*map(types.unliteral, arguments))

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        try:
            description = _translate(context, function, signature)
        except (AttributeError, ImportError, TypeError):
            # Numba's internals have changed. Its usual way gives the same code, but takes longer.
            return context.compile_internal(builder, function, signature, arguments)
        return context.call_internal(builder, description, signature, arguments)

    return function


def _translate(context: Any, function: Callable[..., Any], signature: Any) -> Any:
    """Into the library that is being compiled, unless it is there already."""
    from numba.core import compiler  # Private, so it may be gone.

    library = context.active_code_library
    known = _translated.setdefault(library, {})
    if (function, signature) not in known:
        flags: Any = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
        flags.error_model, flags.fastmath = "numpy", context.fastmath
        known[function, signature] = compiler.compile_internal(
            context.typing_context,
            context,
            library,
            function,
            signature.args,
            signature.return_type,
            flags,
            {},
        ).fndesc
    return known[function, signature]


def _numba_type(hint: Any) -> Any:
    if parts := get_args(hint):
        return types.BaseTuple.from_types([_numba_type(part) for part in parts])
    return types.none if hint is type(None) else from_dtype(np.dtype(np.int64 if hint is int else hint))


def source_digest(folder: Path = Path(__file__).parent) -> int:
    """Numba notices edits only in the file that it caches, but keys its cache on a closure's values too."""
    files = [file for file in sorted(folder.glob("*.py")) if file.stem not in _PLAIN_PYTHON]
    files += [folder.parent / "fits.py", folder.parent / "statuses.py"]
    content = b"".join(file.read_bytes() for file in files) + bytes([LANES])
    return int.from_bytes(hashlib.sha256(content).digest()[:7])
