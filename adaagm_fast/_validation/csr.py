"""The sparse matrix that compiled callers pass to the solvers."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numba import types
from numba.extending import typeof_impl
from numpy.typing import NDArray

from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.proxies import register_proxy
from adaagm_fast._validation.sparse import checked_csr


class Csr(NamedTuple):
    """A compressed sparse row matrix that can be passed into ``@njit`` functions.

    The fields mean what they do in `scipy.sparse.csr_array`. The solvers check them.

    Attributes
    ----------
    data : ndarray
        The stored values, row after row.
    indices : ndarray
        The column of each stored value.
    indptr : ndarray
        Row ``i`` is stored from ``indptr[i]`` up to ``indptr[i + 1]``.
    shape : tuple of int
        The numbers of rows and columns.
    """

    data: NDArray[Any]
    indices: NDArray[Any]
    indptr: NDArray[Any]
    shape: tuple[int, int]

    @classmethod
    def from_scipy(cls, A: Any) -> Csr:
        """Check and convert a SciPy sparse array or matrix of any format.

        Parameters
        ----------
        A : sparse array or matrix
            A float32 or float64 CSR matrix without duplicate entries is not copied.

        Returns
        -------
        Csr
            With read-only arrays and duplicate entries summed.

        Examples
        --------
        >>> import scipy.sparse
        >>> from adaagm_fast import Csr
        >>> Csr.from_scipy(scipy.sparse.csr_array([[0.0, 2.0], [3.0, 0.0]])).data
        array([2., 3.])
        """
        if not scipy.sparse.issparse(A):
            raise TypeError(f"A must be a SciPy sparse array or matrix, not {type(A).__name__}")
        values, indices, indptr, shape = checked_csr(A, A.format)
        if indices.dtype == np.uint32 and len(indices) <= np.iinfo(np.int32).max:
            # Arithmetic on unsigned integers holds surprises for the caller's own loops.
            indices, indptr = indices.view(np.int32), indptr.view(np.int32)
        return cls(values, indices, indptr, shape)


class CsrType(types.Type):
    """The Numba type of a `Csr` that comes from Python.

    Numba cannot carry a tuple that holds a tuple, here the shape, into a prange loop. This type has
    a named tuple's layout and fields, but is carried as one value.
    """

    def __init__(self, parts: Any) -> None:
        self.parts = parts
        super().__init__(f"whole {parts}")


@inlined
def size_of(A: Any) -> tuple[Any, Any]:
    """A Csr's shape may hold integers of any type."""
    return np.int64(A.shape[0]), np.int64(A.shape[1])


def csr_parts(kind: Any) -> Any:
    """The named tuple type of a Csr made in Python or in compiled code, and None for others."""
    parts = kind.parts if isinstance(kind, CsrType) else kind
    return parts if getattr(parts, "instance_class", None) is Csr else None


@typeof_impl.register(Csr)
def _typeof(matrix: Csr, context: Any) -> Any:
    parts = typeof_impl.dispatch(tuple)(matrix, context)
    return CsrType(parts) if isinstance(parts, types.NamedTuple) else parts


register_proxy(CsrType, {field: field for field in Csr._fields})
