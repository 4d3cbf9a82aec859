"""What an operator with no matrix does to waves: its symbol, found from products with noise."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy import fft

from subdiff._checks import TINY
from subdiff._precision import OF_PRODUCTS
from subdiff._types import Array, Mask, Vector
from subdiff.space.discrete.discretization import DiscreteOperator
from subdiff.space.grids.structured import StructuredGrid

_ROUNDS, _SAMPLES = 4, 6  # of an estimate: each round halves the decades by which it is off


class _Line(NamedTuple):
    """A transform of `scipy.fft` along an axis, and the fixed nodes that it skips at each end."""

    name: str
    kind: int = 0
    first: int = 0
    last: int = 0


_FOURIER, _COSINES = _Line("fft"), _Line("dct", 1)
_BY_FIXED_ENDS = {
    (False, False): _COSINES,
    (True, True): _Line("dst", 1, 1, 1),
    (True, False): _Line("dst", 3, 1, 0),
    (False, True): _Line("dct", 3, 0, 1),
}
# An axis with no fixed end may also be a ring, have walls beyond its nodes, or zeros there.
_IF_NOT_FIXED = _COSINES, _FOURIER, _Line("dct", 2), _Line("dst", 1)


@attrs.frozen
class Waves:
    """A basis of products of sines, cosines or complex exponentials, for one species."""

    lines: tuple[_Line, ...]

    def _inside(self) -> tuple[slice, ...]:
        return tuple(slice(line.first, -line.last or None) for line in self.lines)

    def _transformed(self, u: Any, prefix: str) -> Vector:
        for axis, line in enumerate(self.lines):
            options = {"type": line.kind} if line.kind else {}
            u = getattr(fft, prefix + line.name)(u, axis=axis, **options)
        return np.asarray(u)

    def to_modes(self, u: Vector) -> Vector:
        """Return the amplitudes of a field."""
        return self._transformed(u[self._inside()], "")

    def to_nodes(self, modes: Vector) -> Vector:
        """Return the field with these amplitudes."""
        inside = self._transformed(modes, "i")
        if not any(line.first or line.last for line in self.lines):
            return inside
        sizes = zip(inside.shape, self.lines, strict=True)
        u = np.zeros([n + line.first + line.last for n, line in sizes], inside.dtype)
        u[self._inside()] = inside
        return u


class Spectrum(NamedTuple):
    """The operator of one species as a diagonal one: M⁻¹A is about -``rates`` in the ``waves``."""

    waves: Waves
    rates: Vector


def exact_spectra(transport: DiscreteOperator) -> list[Spectrum] | None:
    """Return the spectrum of each species, if waves are the eigenvectors of the operator."""
    if transport.mass is not None or not transport.lasting:
        return None
    spectra = [probe.diagonal() for probe in _probes(transport)]
    found = [spectrum for spectrum in spectra if spectrum is not None]
    if len(found) < len(spectra):
        return None
    # Other fixed nodes than those of the waves, or links between species, would show here.
    free = transport.free.reshape(len(found), *transport.operator.grid.shape)
    trial = transport.scattered.reshape(free.shape) * free
    image = transport.apply(trial.reshape(transport.operator.shape)).reshape(free.shape)
    for (waves, rates), mask, u, expected in zip(found, free, trial, image, strict=True):
        error = np.abs(expected + waves.to_nodes(rates * waves.to_modes(u)))[mask].max(initial=0)
        if mask.sum() != rates.size or error > OF_PRODUCTS * np.abs(rates).max():
            return None
    return found


def near_spectra(transport: DiscreteOperator) -> list[Spectrum]:
    """Return for each species the spectrum that comes closest, to precondition with."""
    return transport.kept(exact_spectra) or [
        probe.diagonal() or probe.nearest() for probe in _probes(transport)
    ]


def _probes(transport: DiscreteOperator) -> Iterator[_Probe]:
    operator, grid = transport.operator, transport.operator.grid
    free = transport.free.reshape(-1, *grid.shape)
    mass = np.ones(free.size) if transport.mass is None else transport.mass.diagonal()
    periodic = [False] * len(grid.shape)
    if isinstance(grid, StructuredGrid):
        periodic = [axis.periodic for axis in grid.axes]
    for i, mask in enumerate(free):

        def apply(u: Array, i: int = i) -> Array:
            alone = np.zeros(free.shape)
            alone[i] = u
            image = transport.apply(alone.reshape(operator.shape)).ravel() / mass
            return np.asarray(image.reshape(free.shape)[i])

        yield _Probe(apply, mask, _candidates(mask, periodic))


def _candidates(free: Mask, periodic: list[bool]) -> list[Waves]:
    """Return the bases that are worth a try, the likeliest first."""
    lines = []
    for axis, n in enumerate(free.shape):
        first, last = (not free.take(end, axis).any() for end in (0, -1))
        lines.append(_FOURIER if periodic[axis] or n < 3 else _BY_FIXED_ENDS[first, last])
    each = [tuple(other if line == _COSINES else line for line in lines) for other in _IF_NOT_FIXED]
    return [Waves(lines) for lines in dict.fromkeys([*each, (_FOURIER,) * free.ndim])]


class _Probe:
    """Tries the operator of one species on noise, which is the same in every run."""

    def __init__(self, apply: Callable[[Array], Array], free: Mask, bases: list[Waves]) -> None:
        self._apply, self._free, self._bases = apply, free, bases
        self._random = np.random.default_rng(0)

    def _rates(self, waves: Waves, scales: Array | float, masked: bool) -> Vector:
        """Return the rate of each mode, in noise whose amplitudes are these scales."""
        noise = waves.to_modes(self._random.standard_normal(self._free.shape))
        modes = scales * noise / np.abs(noise)
        image = self._apply(waves.to_nodes(modes).real)
        if masked:  # the rows of fixed nodes may hold anything
            image = np.where(self._free, image, 0.0)
        return np.asarray(-waves.to_modes(image) / modes)

    def diagonal(self) -> Spectrum | None:
        """Return the spectrum in a basis in which the operator, with no node fixed, is diagonal."""
        for waves in self._bases:
            rates, again = (self._rates(waves, 1.0, masked=False) for _ in range(2))
            rounding = OF_PRODUCTS * np.abs(rates).max()
            if np.abs(rates - again).max() <= rounding:
                # The rounding of the fast modes has fallen on the slow ones: give them less weight.
                scales = _scales(np.abs(rates))
                return Spectrum(waves, self._rates(waves, scales, masked=False))
        return None

    def nearest(self) -> Spectrum:
        """Return the estimate that leaves the least off the diagonal."""
        return min(map(self._estimate, self._bases), key=lambda found: found[0])[1]

    def _estimate(self, waves: Waves) -> tuple[float, Spectrum]:
        """Return the share off the diagonal, and the spectrum that scales all rows to length 1.

        Unlike the diagonal itself, the length of a row is not lost in the noise of the others.
        """
        scales: Array | float = 1.0
        for _ in range(_ROUNDS):
            samples = np.array([self._rates(waves, scales, masked=True) for _ in range(_SAMPLES)])
            sizes = np.sqrt(np.mean(np.abs(samples) ** 2, axis=0))
            scales = _scales(sizes)
        means = samples.mean(axis=0)
        misfit = 1 - float(np.mean(np.abs(means) / (sizes + TINY)))
        damped = np.abs(means.real) + 1j * means.imag if np.iscomplexobj(means) else np.abs(means)
        return misfit, Spectrum(waves, sizes * (damped / (np.abs(damped) + TINY)))


def _scales(sizes: Array) -> Array:
    """Return amplitudes that even out modes of these rates; a conserved one counts as slow."""
    moving = sizes[sizes > OF_PRODUCTS * sizes.max()]
    if not moving.size:
        return np.ones(sizes.shape)
    return np.asarray(np.sqrt(moving.min() / np.maximum(sizes, moving.min())))
