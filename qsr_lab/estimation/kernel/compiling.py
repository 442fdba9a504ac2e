"""How the estimator is compiled and cached."""

import hashlib
from pathlib import Path

from numba import njit

# Inner routines allocate nothing, so they can skip reference counting. Fast maths keeps NaN and
# infinity meaningful.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
inner = njit(**_OPTIONS)  # type: ignore[call-overload]
outermost = njit(cache=True, **_OPTIONS | {"no_cpython_wrapper": False})  # type: ignore[call-overload]
# A call passes every field of `Problem` and `Work` by value, which costs as much as a small routine.
inlined = njit(forceinline=True, **_OPTIONS)  # type: ignore[call-overload]
# Pasted into its caller, a routine may return views, and does not compile all that it calls once more.
pasted = njit(inline="always", **_OPTIONS)  # type: ignore[call-overload]

_COMPILED_MODULES = (
    "compiling",
    "descent",
    "intervals",
    "likelihood",
    "misfit",
    "rivals",
    "search",
    "slots",
    "../fits",
    "../statuses",
    "workspace",
)


def source_digest(folder: Path = Path(__file__).parent) -> int:
    """Numba notices edits only in the file that it caches, but keys its cache on a closure's values too."""
    source = b"".join((folder / f"{name}.py").read_bytes() for name in _COMPILED_MODULES)
    return int.from_bytes(hashlib.sha256(source).digest()[:7])
