"""Watching a trial run: its fields at the times that count, and how well its cells resolve them."""

from __future__ import annotations

import numpy as np

from subdiff._checks import TINY
from subdiff._search.layout import Layout
from subdiff._types import Array
from subdiff.observers.base import Observer, State

# As for the tolerance in time: three decades of decay are followed, and a species that starts at
# zero, which may be mere noise of the others, is measured against a share of the largest.
_FOLLOWED, _OF_LARGEST = 1e-3, 1e-4


class Watch(Observer):
    """Keeps the fields at the times ``asked``, and looks at the steps that pass ``glances``.

    Attributes
    ----------
    frames : list
        Each time asked for, its field with a species axis, and the size of each species.
    spectra : list of array
        For each axis and cell, the Legendre coefficients of the roughest line seen, relative to u.
    times, scales : list
        Each time level, and the size against which each species is measured there.
    glanced : list of float
        The levels that were looked at.
    """

    def __init__(self, layout: Layout, asked: Array, glances: Array, hopeless: float) -> None:
        self._asked, self._glances, self._hopeless = asked, glances, hopeless
        self._axes = layout.grid().axes
        self._counts = [
            ~layout.in_gaps(k, (edges[1:] + edges[:-1]) / 2) for k, edges in enumerate(layout.edges)
        ]
        self.spectra = [np.zeros((axis.cells, axis.degree + 1)) for axis in self._axes]
        self.frames: list[tuple[float, Array, Array]] = []
        self.gave_up = False
        self.times: list[float] = []
        self.scales: list[Array] = []
        self.glanced: list[float] = []
        self._largest: Array = np.zeros(1)
        self._from_zero: Array = np.zeros(1)

    @property
    def roughness(self) -> float:
        """The largest tail of any cell."""
        return max(float(tails(spectra).max()) for spectra in self.spectra)

    def _by_species(self, u: Array) -> Array:
        return u.reshape(-1, *(axis.size for axis in self._axes))

    def _scale(self, u: Array) -> Array:
        """Return the size against which each species of a field is measured."""
        peaks = np.abs(u).reshape(len(u), -1).max(axis=1)
        largest = self._largest = np.maximum(self._largest, peaks)
        floor = np.maximum(largest, _OF_LARGEST * largest.max() * self._from_zero)
        return np.asarray(peaks + _FOLLOWED * floor + TINY)

    def on_start(self, state: State) -> None:
        u = self._by_species(state.u)
        self._from_zero = np.where(u.reshape(len(u), -1).any(axis=1), 0.0, 1.0)
        self.times.append(state.t)
        self.scales.append(self._scale(u))

    def on_step(self, state: State) -> None:
        ends, u = (state.t_previous, state.t), self._by_species(state.u)
        for t in self._asked[slice(*self._asked.searchsorted(ends, "right"))].tolist():
            self._keep(t, self._by_species(state.interpolate(t)))
        # Data that have just set in have left a speck, which no grid resolves and none need.
        speck = state.t_previous > 0 and not self._largest.any()
        self.times.append(state.t)
        self.scales.append(self._scale(u))
        if np.diff(self._glances.searchsorted(ends, "right")) and not speck:
            self.glanced.append(state.t)
            self._look(u, self.scales[-1])
            if self.roughness > self._hopeless:
                self.gave_up = True
                state.stop()

    def on_finish(self, state: State) -> None:
        if state.t < state.t_end and not (state.failed or self.gave_up):  # an event has ended it
            self._keep(state.t, self._by_species(state.u))

    def _keep(self, t: float, field: Array) -> None:
        self.frames.append((t, field, self._scale(field)))
        self._look(field, self.frames[-1][2])

    def _look(self, u: Array, scale: Array) -> None:
        u = u / scale.reshape(-1, *[1] * len(self._axes))
        for k, (axis, kept) in enumerate(zip(self._axes, self.spectra, strict=True)):
            spectra = axis.spectra(u, k + 1)
            roughest = spectra[np.arange(axis.cells), :, tails(spectra).argmax(axis=1)]
            worse = self._counts[k] & (tails(roughest) > tails(kept))
            kept[worse] = roughest[worse]


def tails(spectra: Array) -> Array:
    """Return what a cell would lose with two degrees fewer; degrees are on the second axis."""
    return np.abs(spectra[:, -1]) + np.abs(spectra[:, -2])
