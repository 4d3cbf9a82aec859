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
_TAIL = 3.8  # widths, after which they have fallen below the error of the rule
_RULE, _POLE = 1e-4, 1e-5  # what the rule is made for, with no e^(st) to magnify it; what is a pole
_SUMS = 24  # random sums of the nodes, which stand for a species
_BEYOND = 10.0  # times the fastest rate: no eigenvalue is larger
_SETTLED = 0.1  # of a field: a response that is as close to it has left all eigenvalues behind
_FURTHER, _TRIES = 1e3, 8  # for algebraic species, which make rates beyond those of A
_FARTHEST = 1e120  # over the longest lag: keeps s and its square within float64
_ALIGNED = 0.3  # the least cosine between the moments of poles on the positive axis
_SINGLE, _SHORT = 0.999, 0.8  # that for one pole; the mean of several is cut, lest it pass them all


class Finding(NamedTuple):
    """Whether the right of a contour is clear; if not, the rate of a growth that is to blame."""

    clear: bool
    growth: float | None = None


class Survey:
    """The search for one problem, whose longest lag is given."""

    def __init__(self, transfer: Transfer, longest: float) -> None:
        self._transfer, space = transfer, transfer.space
        self._probe = space.scattered + 0.5
        space.dirichlet.clear(self._probe)
        self._signs = np.sign(np.roll(space.scattered, 1)).reshape(space.count, -1)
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
            if transfer.space.max_norms(change.real)[evolving].max() < _SETTLED:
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

    def nodes(self, contour: Contour) -> Array:
        """Return the parameters u at which a contour is sampled."""
        end = contour.reaching(self._farthest * math.exp((_TAIL + 1) * _WIDTH))
        return np.arange(0, end, contour.spacing(_RULE))

    def of(self, contour: Contour) -> Finding:
        """Search the right of a contour."""
        u, step, count = self.nodes(contour), self._transfer.at_once, self._transfer.space.count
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
        k = np.nan_to_num(left_over).argmax()
        moments = [((weights[k] * np.exp(m * offsets[k])) @ samples).imag for m in range(3)]
        pole = _on_the_axis(np.array(moments) / sizes[k])
        return Finding(False, None if pole is None else contour.shift + pole * math.exp(centres[k]))


def _on_the_axis(moments: Array) -> float | None:
    """Return about the mean of the poles, if these are the moments of positive ones.

    For a pair that does not grow, the first or the second moment points against the zeroth.
    """
    lengths = np.linalg.norm(moments, axis=1)
    cosines = moments[1:] @ moments[0] / (lengths[1:] * lengths[0])
    if not cosines.min() > _ALIGNED:
        return None
    return float(cosines[0] * lengths[1] / lengths[0]) * (1 if cosines.min() > _SINGLE else _SHORT)
