"""Keeps the interpreter and its libraries from holding a frame up."""

import gc
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

import numpy as np
from threadpoolctl import threadpool_limits

_SWITCH_INTERVAL_S = 1e-4
_SPARE_MEGABYTES = 20


def one_blas_thread() -> AbstractContextManager[object]:
    """The others would spin for a while after each product, on the cores that a run needs."""
    return threadpool_limits(1, "blas")


@contextmanager
def prompt_process() -> Iterator[None]:
    """For the length of a run. Enter it in the estimating thread. The settings are the whole process's."""
    with ExitStack() as undo:
        # Python lets a busy thread keep the interpreter for 5 ms at a time, in which ten frames may come.
        if (usual_s := sys.getswitchinterval()) > _SWITCH_INTERVAL_S:
            sys.setswitchinterval(_SWITCH_INTERVAL_S)
            undo.callback(sys.setswitchinterval, usual_s)
        undo.enter_context(one_blas_thread())
        # Searching every object of the libraries for garbage takes a tenth of a second.
        gc.freeze()
        undo.callback(gc.unfreeze)
        # The first use of fresh memory is slow. The allocator keeps this for the thread's first tile.
        spare = [np.ones(125_000) for _ in range(_SPARE_MEGABYTES)]
        del spare
        yield
