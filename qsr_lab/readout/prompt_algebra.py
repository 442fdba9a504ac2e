"""Small products in a live frame's path.

NumPy's own hand the interpreter to other threads, and a window that is being drawn may then keep it for a
millisecond. SciPy's bindings of the same routines keep it.
"""

from scipy.linalg.blas import ddot, sgemv

from qsr_lab.arrays import Array

dot = ddot


def products(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, both in single precision. The matrix has at least one row."""
    return sgemv(1.0, matrix.T, vector, trans=1)
