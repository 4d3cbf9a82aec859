"""Type aliases that the whole package shares."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

Array: TypeAlias = NDArray[np.float64]
"""An array of float64."""

Vector: TypeAlias = NDArray[np.inexact]
"""A field in a linear system: real, or complex if the shift is."""

Complex: TypeAlias = NDArray[np.complex128]
"""An array of complex128."""

Coordinates: TypeAlias = tuple[Array, ...]
"""One array per axis; together they broadcast to the shape of a field."""

SparseMatrix: TypeAlias = sparse.sparray | sparse.spmatrix
"""A SciPy sparse matrix of any format, as an argument."""

if TYPE_CHECKING:

    class _Sparse(sparse.csr_array[np.float64]):
        """The usual format, whose stubs do not know that its product with an array is an array."""

        @overload  # type: ignore[override]
        def __matmul__(self, other: Array, /) -> Array: ...
        @overload
        def __matmul__(self, other: Vector, /) -> Vector: ...
        @overload
        def __matmul__(self, other: SparseMatrix, /) -> Matrix: ...
        @overload
        def __matmul__(self, other: ArrayLike, /) -> Vector: ...
        def __matmul__(self, other: object, /) -> object: ...

    # SciPy's two base classes have no methods. With this, any format may be returned, and what is
    # done with the result is checked as for the usual one.
    Matrix: TypeAlias = _Sparse | Any
    """A SciPy sparse matrix of any format."""
else:
    Matrix = SparseMatrix

Values: TypeAlias = ArrayLike | Sequence["Values"]
"""A number or an array; for several species, a sequence of these."""

SpaceData: TypeAlias = Values | Callable[[Coordinates], Values] | Sequence["SpaceData"]
"""A number, an array or a function ``k(x)``; or one of these per species or axis."""

TimeData: TypeAlias = Values | Callable[[Coordinates, float], Values] | Sequence["TimeData"]
"""A number, an array or a function ``g(x, t)``; or one of these per species."""

Whole: TypeAlias = int | np.integer
Real: TypeAlias = float | np.floating | np.integer
"""A number as users may give it; parts store plain ones."""

Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Shape: TypeAlias = tuple[int, ...]
FilePath: TypeAlias = str | PathLike[str]
