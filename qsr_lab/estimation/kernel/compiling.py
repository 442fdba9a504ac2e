"""How the kernel is compiled and cached.

`numba.njit` optimises a function and makes machine code of it again for each function above it in the chain
of calls. An `inner` function is only translated, into the module of the outermost, where that happens once.
"""

import gc
import hashlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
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
        except Exception:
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
        # The whole module is optimised in the end, so no function need be on its own.
        layout = library.codegen._data_layout
        library._optimize_functions = lambda module: setattr(module, "data_layout", layout)
        translator = _short_pipeline()(
            context.typing_context, context, library, signature.args, signature.return_type, flags, {}
        )
        known[function, signature] = translator.compile_extra(function).fndesc
    return known[function, signature]


@cache
def _short_pipeline() -> Any:
    """Without Numba's passes for closures, comprehensions and overloads, which inner functions do not use."""
    from numba.core import compiler, compiler_machinery, typed_passes, untyped_passes

    passes: Any = compiler_machinery.PassManager("inner")
    for module, names in (
        (untyped_passes, ("TranslateByteCode", "FixupArgs", "IRProcessing", "ReconstructSSA")),
        (typed_passes, ("NopythonTypeInference", "PreLowerStripPhis", "IRLegalization", "AnnotateTypes")),
        (typed_passes, ("NativeLowering", "NoPythonBackend")),
    ):
        for name in names:
            passes.add_pass(getattr(module, name))
    passes.finalize()
    return type("Translator", (compiler.CompilerBase,), {"define_pipelines": lambda _: [passes]})


@contextmanager
def hurried_compiler(dispatcher: Any) -> Iterator[None]:
    """Spares the compiler two habits, each of which takes about a fifth of its time."""
    with ExitStack() as undo:
        # It makes millions of objects, which Python would search for garbage again and again.
        if gc.isenabled():
            gc.disable()
            undo.callback(gc.enable)
        # It works out the type of each operation anew, thousands of times over.
        with suppress(AttributeError):
            typing = dispatcher.typingctx
            resolve = typing.resolve_function_type
            known = cache(lambda called, arguments, named: resolve(called, arguments, dict(named)))
            typing.resolve_function_type = lambda called, arguments, named: known(
                called, tuple(arguments), tuple(dict(named).items())
            )
            undo.callback(vars(typing).pop, "resolve_function_type", None)
        yield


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
