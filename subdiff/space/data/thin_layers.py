"""Layers of the diffusivity that are thinner than a cell, such as membranes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from subdiff._types import Array, Mask

# Samples of k along an edge: as many as keep the whole search near the budget, within these bounds.
_BUDGET, _FEWEST, _MOST = 2**17, 16, 2**12
# A value this many times above or below those half a cell to both sides belongs to a thin layer.
_CONTRAST = 1.25

Profile = Callable[[Array], Array]
"""Gives k at positions along one axis, in cells, on the lines of nodes; that axis comes first."""


def thin_layers(profile: Profile, first: int, edges: int) -> tuple[Mask, Mask, int]:
    """Return the edges that cross a thin barrier, those that cross a thin channel, and the samples.

    The edges start at the nodes from ``first`` on. The last result is the number of samples along
    an edge; a layer between two of them is not seen.
    """
    lines = profile(first + np.arange(2.0))[0].size
    samples = 2 * int(np.clip(_BUDGET // (edges * lines), _FEWEST, _MOST) // 2)
    barriers, channels, half = [], [], samples // 2
    chunk = max(_BUDGET // (samples * lines), 1)
    for start in range(0, edges, chunk):
        count = min(chunk, edges - start)
        k = profile(first + start + np.arange(-half, count * samples + half) / samples)
        before, here, after = k[:-samples], k[half:-half], k[samples:]
        shape = (count, samples, *k.shape[1:])
        barriers.append((_CONTRAST * here < np.minimum(before, after)).reshape(shape).any(axis=1))
        channels.append((here > _CONTRAST * np.maximum(before, after)).reshape(shape).any(axis=1))
    return np.concatenate(barriers), np.concatenate(channels), samples
