"""The sine, cosine and Fourier bases in which a constant-coefficient Laplacian is diagonal."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft

from subdiff._types import Array, Vector
from subdiff.space.axis import along
from subdiff.space.base import Line

# The transform and its type for each pair of ends. Its inverse is the inverse of the same type.
_TRANSFORMS = {"DD": ("dst", 1), "NN": ("dct", 1), "DN": ("dst", 3), "ND": ("dct", 3)}


def _eigenvalues(line: Line) -> Array:
    """Return those of minus the line's operator, in the order of its transform."""
    n, fixed = line.cells, line.ends.count("D")
    if line.ends == "PP":
        waves = 2.0 * np.concatenate([np.arange(n // 2 + 1), np.arange(1, (n + 1) // 2)])
    else:
        waves = np.arange(n + 1 - fixed) + fixed / 2
    return np.asarray(4 * line.coupling * np.sin(np.pi * waves / (2 * n)) ** 2)


def _free_nodes(line: Line) -> slice:
    return slice(int(line.ends[0] == "D"), -1 if line.ends[1] == "D" else None)


def _analyse(line: Line, u: Array, axis: int, overwrite: bool = False) -> Array:
    if line.ends != "PP":
        name, kind = _TRANSFORMS[line.ends]
        return np.asarray(getattr(fft, name)(u, kind, axis=axis, overwrite_x=overwrite))
    waves = fft.rfft(u, axis=axis)  # packed as the cosines, then the sines
    sines = waves.imag[(*[slice(None)] * axis, slice(1, (line.cells + 1) // 2))]
    return np.concatenate([waves.real, sines], axis=axis)


def _synthesise(line: Line, u: Array, axis: int) -> Array:
    if line.ends != "PP":
        name, kind = _TRANSFORMS[line.ends]
        return np.asarray(getattr(fft, "i" + name)(u, kind, axis=axis, overwrite_x=True))
    cosines, sines = np.split(u, [line.cells // 2 + 1], axis=axis)
    waves = cosines.astype(complex)
    waves.imag[(*[slice(None)] * axis, slice(1, (line.cells + 1) // 2))] = sines
    return np.asarray(fft.irfft(waves, line.cells, axis=axis))


def _dense_is_faster(line: Line, dimensions: int) -> bool:
    """Tell whether a matrix product beats the FFT: on short axes, and on awkward lengths."""
    if dimensions == 1:
        return line.cells <= 128
    awkward = fft.next_fast_len(line.cells) != line.cells
    return line.cells <= (600 if awkward else 200)


class Basis:
    """The eigenvectors of a sum of lines, and the solution of (shift - A) z = r in them."""

    def __init__(self, lines: tuple[Line, ...]) -> None:
        self.shape = tuple(line.cells + (line.ends != "PP") for line in lines)
        ndim = len(lines)
        dense = [_dense_is_faster(line, ndim) for line in lines]
        self.eigenvalues = np.asarray(
            sum(along(_eigenvalues(line), k, ndim) for k, line in enumerate(lines))
        )
        self.lowest = float(self.eigenvalues.min())
        # Dense matrices skip the fixed nodes themselves; for an FFT they are cut away.
        free = tuple(
            slice(None) if d else _free_nodes(s) for s, d in zip(lines, dense, strict=True)
        )
        self._free = None if all(part == slice(None) for part in free) else free
        self._forward: list[Callable[[Array], Array]] = []
        self._backward: list[Callable[[Array], Array]] = []
        for k, line in enumerate(lines):
            if dense[k]:
                there, back = (_product(matrix, k, ndim) for matrix in _matrices(line))
            else:
                there = partial(_analyse, line, axis=k, overwrite=k > 0)
                back = partial(_synthesise, line, axis=k)
            self._forward.append(there)
            self._backward.insert(0, back)

    def _to_modes(self, u: Array) -> Array:
        if self._free is not None:
            u = u[self._free]
        for transform in self._forward:
            u = transform(u)
        return u

    def _to_nodes(self, u: Array) -> Array:
        for transform in self._backward:
            u = transform(u)
        if self._free is None:
            return u
        whole = np.zeros(self.shape)
        whole[self._free] = u
        return whole

    def solve(self, spectrum: Vector, rhs: Vector) -> Vector:
        """Return the solution, zero at fixed nodes, given ``spectrum = eigenvalues + shift``."""
        if rhs.dtype.kind != "c":
            modes = self._to_modes(rhs)  # type: ignore[arg-type]
            modes /= spectrum  # type: ignore[arg-type]
            return self._to_nodes(modes)
        both = self._to_modes(rhs.real.copy()) + 1j * self._to_modes(rhs.imag.copy())
        both /= spectrum
        return self._to_nodes(both.real.copy()) + 1j * self._to_nodes(both.imag.copy())


def _matrices(line: Line) -> tuple[Array, Array]:
    """Return the transform and its inverse as matrices, with zeros for the fixed nodes."""
    select = np.eye(line.cells + (line.ends != "PP"))[_free_nodes(line)]
    return _analyse(line, select, 0), select.T @ _synthesise(line, np.eye(len(select)), 0)


def _product(matrix: Array, axis: int, ndim: int) -> Callable[[Array], Array]:
    """Return the function that applies a matrix along an axis."""
    if axis == 0 and ndim < 3:
        return matrix.dot
    if axis == ndim - 1:
        transposed = matrix.T.copy()
        if ndim == 2:
            return lambda u: u.dot(transposed)
        return lambda u: u.reshape(-1, u.shape[2]).dot(transposed).reshape(*u.shape[:2], -1)
    if axis == 1:
        return partial(np.matmul, matrix)
    return lambda u: matrix.dot(u.reshape(len(u), -1)).reshape(-1, *u.shape[1:])
