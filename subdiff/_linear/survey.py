"""Searching for poles to the right of a contour with the solver alone, by Cauchy's theorem.

The response to a field with no pattern has every pole. Times a Gaussian in log s, its integral
along the contour is zero unless there is a pole on the right, of a modulus near the Gaussian's
centre. The centres range from the contour's vertex to beyond the fastest rate of the problem.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from subdiff._checks import TINY
from subdiff._linear.contour import Contour
from subdiff._linear.transfer import Transfer
from subdiff._types import Array, Complex

_WIDTH = 2.0  # of the Gaussians, in log s; narrower ones grow too much away from the real axis
_TAIL = 6.0  # widths, after which they and their moments have fallen below the error of the rule
_RULE = 1e-6  # the error that the rule is made for, with no e^(st) to magnify it
_POLE, _STRONG = 1e-5, 1e-3  # what is left of an integral by a pole; by one that can be placed
_SUMS = 24  # random sums of the nodes, which stand for a species
_BEYOND = 10.0  # times the fastest rate: no eigenvalue is larger
_SETTLED = 0.1  # of a field: a response that is as close to it has left all eigenvalues behind
_FURTHER, _TRIES = 1e3, 8  # for algebraic species, which make rates beyond those of A
_FARTHEST = 1e120  # over the longest lag: keeps s and its square within float64
_ALIGNED = 0.3  # the least cosine between the moments of poles on the positive axis
_SINGLE, _PAIR = 1 - 1e-6, 1e-4  # that for one pole, and the misfit of the moments of two
_SHORT = 0.8  # of the mean of more poles, so that a shift does not pass them all
_SLOW = 0.1  # over the longest lag: a slower growth is not what a contour fails by


class Finding(NamedTuple):
    """Whether the right of a contour is clear; if not, the rate of a growth that is to blame."""

    clear: bool
    growth: float | None = None


class Survey:
    """The search for one problem, whose longest lag is given."""

    def __init__(self, transfer: Transfer, longest: float) -> None:
        self._transfer, space = transfer, transfer.space
        self._units = np.ones(space.count) if transfer.units is None else transfer.units
        self._probe = (space.scattered + 0.5) * space.by_species(self._units)
        space.dirichlet.clear(self._probe)
        self._signs = np.sign(np.roll(space.scattered, 1)).reshape(space.count, -1)
        self._found: dict[Contour, Finding] = {}
        self._farthest = self._beyond_all_poles(longest)

    def _beyond_all_poles(self, longest: float) -> float:
        transfer = self._transfer
        moduli = np.geomspace(1, _FARTHEST, 241) / longest
        symbols = transfer.symbols(moduli.astype(complex)).real
        least = symbols.min(axis=1, where=symbols > 0, initial=math.inf)
        rate, evolving = _BEYOND * transfer.fastest, ~transfer.equation.algebraic
        for _ in range(_TRIES):
            modulus = moduli[min(least.searchsorted(rate), len(moduli) - 1)]
            if evolving.all():
                break
            change = self._responses(np.array([modulus + 0j]))[0] - self._probe
            if (transfer.space.max_norms(change.real) / self._units)[evolving].max() < _SETTLED:
                break
            rate = _FURTHER * max(rate, least[0])
        return float(modulus)

    def _responses(self, s: Complex) -> Complex:
        transfer = self._transfer
        symbols = transfer.symbols(s)
        sides = transfer.as_fields(symbols) * transfer.space.weigh(self._probe)
        return transfer.solve(symbols, [sides])[0]

    def _sums(self, s: Complex) -> Complex:
        fields = self._responses(s).reshape(len(s), *self._signs.shape) * self._signs
        nodes = fields.shape[-1]
        starts = np.linspace(0, nodes, min(_SUMS, nodes), endpoint=False).astype(np.intp)
        return np.add.reduceat(fields, starts, axis=-1).reshape(len(s), -1)

    def _nodes(self, contour: Contour) -> Array:
        """Return the parameters u at which a contour is sampled."""
        end = contour.reaching(self._farthest * math.exp(_TAIL * _WIDTH))
        return np.arange(0, end, contour.spacing(_RULE))

    def of(self, contour: Contour) -> Finding:
        """Return what is on the right of a contour, which is searched once."""
        if contour not in self._found:
            self._found[contour] = self._search(contour)
        return self._found[contour]

    def _search(self, contour: Contour) -> Finding:
        u, step, count = self._nodes(contour), self._transfer.at_once, self._transfer.space.count
        s = contour.points(u)
        samples = np.vstack([self._sums(s[k : k + step]) for k in range(0, len(s), step)])
        logs = np.log(s - contour.shift)
        centres = np.arange(logs[0].real, math.log(self._farthest) + _WIDTH, _WIDTH)
        offsets = logs - centres[:, None]
        weights = np.exp(-((offsets / _WIDTH) ** 2)) * contour.tangents(u) / (s - contour.shift)
        weights[:, 0] /= 2
        # Each species is measured against itself, at each modulus.
        sizes = (np.abs(weights) @ np.abs(samples)).reshape(len(centres), count, -1)
        sizes = np.broadcast_to(sizes.max(axis=2, keepdims=True), sizes.shape)
        sizes = sizes.reshape(len(centres), -1) + TINY
        left_over = np.abs((weights @ samples).imag / sizes).max(axis=1)
        if left_over.max() <= _POLE:
            return Finding(True)
        whole = centres < math.log(self._farthest) - _WIDTH / 2  # their moments are not cut off
        for k in np.flatnonzero(whole & (left_over > _STRONG))[::-1]:  # the fastest poles first
            moments = [((weights[k] * np.exp(m * offsets[k])) @ samples).imag for m in range(3)]
            rate = _growth(np.array(moments) / sizes[k]) * math.exp(centres[k])
            if rate * contour.longest > _SLOW:
                return Finding(False, contour.shift + rate)
        return Finding(False)


def _growth(moments: Array) -> float:
    """Return about the real part of the poles with these moments; 0 if they do not show it.

    For several pairs that do not grow, the first or the second moment points against the zeroth.
    """
    if not np.isfinite(moments).all():
        return 0.0
    lengths = np.linalg.norm(moments, axis=1)
    if abs(math.log(lengths[2] / lengths[0])) > 2 * _WIDTH:  # the rule's own error then prevails
        return 0.0
    cosines = moments[1:] @ moments[0] / (lengths[1:] * lengths[0])
    mean = float(cosines[0] * lengths[1] / lengths[0])
    if cosines.min() > _SINGLE:
        return mean
    # Two poles are the roots of the recurrence that their moments follow.
    (b, a), *_ = np.linalg.lstsq(moments[:2].T, moments[2], rcond=None)
    misfit = np.linalg.norm(b * moments[0] + a * moments[1] - moments[2])
    if abs(cosines[0]) < _SINGLE and misfit < _PAIR * lengths[2]:
        return float(np.roots([1, -a, -b]).real.max())
    return _SHORT * mean if cosines.min() > _ALIGNED else 0.0
