"""The flux between two nodes of degree 1, which does not oscillate at any Péclet number.

The flux of a species is split into what is left when its own slope is zero, which the flow carries,
and the rest, which diffuses. The first is taken at both nodes and midway, which gives its total
variation V over the link. Then the diffusive flux Φ is raised to (V/2) coth(V/2|Φ|). For a linear
flux this is that of Scharfetter and Gummel; without diffusion it is that of Engquist and Osher, on
two pieces; and where the flow is resolved, it changes the flux at second order only.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from subdiff._checks import TINY
from subdiff._types import Array
from subdiff.space.laws.calls import Call, Times

_AT_ONCE = 8192  # values, up to which one call for all variants beats one for each
_UPWIND = 600.0  # a cell Péclet number at which no diffusion is left, and exp does not overflow


def _variants(
    call: Call,
    u: Array,
    grad: Sequence[Array],
    t: Times,
    k: int,
    half_lengths: Array,
    species: Sequence[int],
) -> list[Array]:
    """Return the flux; then for each species, with its slope at zero, that at three places."""
    variants = [(u, list(grad))]
    for i in species:
        level = [g.copy() if m == k else g for m, g in enumerate(grad)]
        level[k][i] = 0.0
        half, lower, upper = half_lengths * grad[k][i], u.copy(), u.copy()
        lower[i] -= half
        upper[i] += half
        variants += [(lower, level), (u, level), (upper, level)]
    if u.size * len(variants) <= _AT_ONCE:
        fields, *slopes = (
            np.concatenate(a, 1) for a in zip(*((v, *g) for v, g in variants), strict=True)
        )
        found = call(fields, slopes, t).reshape(len(u), -1, *u.shape[1:])
        return list(found.swapaxes(0, 1).copy())
    return [call(*variant, t).copy() for variant in variants]


def carried_species(
    call: Call,
    u: Array,
    grad: Sequence[Array],
    t: float,
    k: int,
    half_lengths: Array,
    species: Sequence[int],
) -> list[int]:
    """Return those of some species whose flux is changed by fitting, in this state."""
    _, *others = _variants(call, u, grad, t, k, half_lengths, species)
    return [i for n, i in enumerate(species) if np.ptp(others[3 * n : 3 * n + 3], axis=0)[i].any()]


def fitted_flux(
    call: Call,
    u: Array,
    grad: Sequence[Array],
    t: Times,
    k: int,
    half_lengths: Array,
    species: Sequence[int],
) -> Array:
    """Return the flux along the axis k, fitted for some species."""
    if not species:
        return call(u, grad, t)
    flux, *others = _variants(call, u, grad, t, k, half_lengths, species)
    for n, i in enumerate(species):
        lower, middle, upper = (values[i] for values in others[3 * n : 3 * n + 3])
        variation = np.abs(middle - lower) + np.abs(upper - middle)
        if not variation.any():  # nothing is carried, and the formula changes nothing
            continue
        diffused = flux[i] - middle
        size = np.abs(diffused)
        peclet = variation / np.maximum(size, variation / _UPWIND + TINY) + TINY
        added = variation / 2 + size * (peclet / np.expm1(peclet) - 1)
        flux[i] = (lower + upper) / 2 + diffused - np.sign(grad[k][i]) * added
    return np.asarray(flux)
