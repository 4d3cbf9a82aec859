"""Pictures of solutions, series and convergence studies."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import PchipInterpolator

from subdiff import _checks as check
from subdiff._extras import needs_extra
from subdiff._output import layout
from subdiff._types import Array
from subdiff.errors import ArgumentError
from subdiff.space.grids.axis import Axis
from subdiff.space.grids.structured import StructuredGrid
from subdiff.space.operators.elements import NodeSet

with needs_extra("plot", "plotting"):
    from matplotlib import colormaps, pyplot
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.mathtext import MathTextParser
    from matplotlib.tri import Triangulation


Style = dict[str, Any]
_DASHES = ("-", "--", ":", "-.")
_NEAR_NODE = 1.01  # cells: a section further than this from every node is outside the grid
_SAME_TIME = 5e-4  # so that a time may be typed with the four digits of a legend
_LONGEST_ASPECT = 5  # a more slender domain is stretched, or nothing would be seen in it
_POINTS, _LEAST_PIECES = (400, 120), 2  # along a curve and along a map; between two nodes
_CURVE_PIECES = 4  # between two stages of a series
_LEGEND = 6  # times that are named; a longer legend would hide the curves
_PALEST = 0.9  # of the colour map, whose yellow end is lost on white


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        return pyplot.subplots(layout="constrained")[1]
    return check.instance("ax", ax, Axes, "plt.gca()")


def _drawn(axis: Axis, points: int) -> Array:
    """Return the nodes and, at a high degree, enough points between them for a smooth picture."""
    nodes = axis.closed_nodes()
    if axis.degree == 1:
        return nodes
    pieces = np.ceil(np.diff(nodes) * points / (axis.high - axis.low)).clip(min=_LEAST_PIECES)
    counts = np.append(0, pieces.cumsum())
    return np.asarray(np.interp(np.arange(counts[-1] + 1), counts, nodes))


class _View:
    """The frames of a solution, cut down to one or two dimensions."""

    def __init__(
        self,
        solution: layout.SolutionData,
        species: str | None,
        section: Mapping[str, float] | None,
        t: float | None = None,
    ) -> None:
        self.grid = grid = layout.serial_grid(solution, "plotting")
        self.t, frames = layout.frames(solution)
        if t is not None and t == solution.times[-1] != self.t[-1]:
            self.t, frames = solution.times[-1:], solution.final[None]
        self.names = list(solution.species or ("u",))
        self.frames = frames.reshape(len(self.t), len(self.names), *grid.shape)
        if species is not None:
            if species not in self.names:
                raise ArgumentError(f"species={species!r} is unknown; use one of {self.names}.")
            k = self.names.index(species)
            self.names, self.frames = [species], self.frames[:, k : k + 1]
        self.names = [_literal(name) for name in self.names]
        dims, coordinates = layout.coordinates(grid)
        self.x = {name: values.ravel() for name, (_, values) in coordinates.items()}
        self.structured, self.note = dims == tuple(coordinates), ""
        if section is None and len(dims) == 3 and self.structured:
            section = {dims[2]: float(self.x[dims[2]][[0, -1]].mean())}
        self._axes = {a.name: a for a in grid.axes} if isinstance(grid, StructuredGrid) else {}
        cuts = check.instance("section", section or {}, Mapping, '{"z": 0.5}')
        for name, position in cuts.items():
            self._cut(name, check.real(f"section[{name!r}]", position))
        for k, name in enumerate(self.x if self._axes else ()):
            self.x[name] = _drawn(self._axes[name], _POINTS[min(len(self.x), 2) - 1])
            self.frames = self._axes[name].resampled(self.frames, 2 + k, self.x[name])
        if len(self.x) > 2:
            raise ArgumentError("this 3-D solution cannot be plotted; use to_vtk() and ParaView.")

    def _cut(self, name: str, position: float) -> None:
        if not self.structured or name not in self.x or len(self.x) == 1:
            raise ArgumentError(
                f"section names {name!r}; it can cut a Grid along all but one of {list(self.x)}."
            )
        k, nodes, axis = list(self.x).index(name), self.x.pop(name), self._axes.get(name)
        nodes = nodes if axis is None else axis.closed_nodes()
        nearest = int(np.abs(nodes - position).argmin())
        if abs(nodes[nearest] - position) > _NEAR_NODE * np.abs(np.diff(nodes)).max():
            raise ArgumentError(
                f"section has {name}={position}; use {nodes[0]:g} to {nodes[-1]:g}."
            )
        if axis is None or axis.degree == 1:
            position = nodes[nearest]
            self.frames = self.frames.take([nearest], 2 + k, mode="wrap")
        else:
            position = min(max(position, axis.low), axis.high)
            self.frames = axis.resampled(self.frames, 2 + k, np.array([position]))
        self.frames = self.frames.squeeze(2 + k)
        self.note += f", {name} = {position:.3g}"

    def frame_at(self, t: float) -> int:
        k = int(np.abs(self.t - check.real("t", t)).argmin())
        if not np.isclose(self.t[k], t, rtol=_SAME_TIME, atol=0):
            raise ArgumentError(f"t={t} was not saved; use one of {check.show(self.t.tolist())}.")
        return k

    def title(self, k: int) -> str:
        return f"t = {self.t[k]:.4g}{self.note}"

    def curves(self, ax: Axes, k: int, style: Style, timed: bool = False) -> Callable[[int], None]:
        """Draw frame k, and return the function that shows another in its place."""
        ((axis, x),) = self.x.items()
        order, lines = np.argsort(x), []
        for i, name in enumerate(self.names):
            # With several frames, colours tell the time and dashes the species.
            words = [name] * (len(self.names) > 1 and (not timed or not i or not k))
            words += [f"t = {self.t[k]:.4g}"] * (timed and bool(words or len(self.names) == 1))
            look = {"label": ", ".join(words) or None, "linestyle": _DASHES[i % 4 if timed else 0]}
            lines += ax.plot(x[order], self.frames[k, i][order], **_merged(look, style))
        ax.set(xlabel=axis, ylabel=", ".join(self.names))

        def show(k: int) -> None:
            for line, values in zip(lines, self.frames[k], strict=True):
                line.set_ydata(values[order])

        return show

    def colours(self, ax: Axes, k: int, style: Style) -> Callable[[int], None]:
        """Draw frame k, and return the function that shows another in its place."""
        (across, x), (up, y) = self.x.items()
        style = {"shading": "gouraud", **style}
        flat = style["shading"] == "flat"  # then matplotlib holds a value per cell, not per node
        if self.structured:
            fields = self.frames[:, 0].transpose(0, 2, 1)
            if flat:
                fields = sliding_window_view(fields, (2, 2), (1, 2)).mean(axis=(-2, -1))
            image: Any = ax.pcolormesh(x, y, fields[k], **style)
        else:
            fields = self.frames[:, 0].reshape(len(self.t), -1)
            triangles = self.grid.triangles() if isinstance(self.grid, NodeSet) else None
            mesh = Triangulation(x, y, triangles, style.pop("mask", None))
            image = ax.tripcolor(mesh, fields[k], **style)
            if flat:
                fields = fields[:, mesh.get_masked_triangles()].mean(axis=-1)
        height, box = np.ptp(y) / np.ptp(x), ax.get_window_extent()
        true_shape = 1 / _LONGEST_ASPECT < height < _LONGEST_ASPECT
        shrink = min(height * box.width / box.height, 1.0) if true_shape else 1.0
        ax.figure.colorbar(image, ax=ax, label=self.names[0], shrink=shrink)
        ax.set(xlabel=across, ylabel=up, aspect="equal" if true_shape else "auto")
        return lambda k: image.set_array(fields[k])


def _literal(name: str) -> str:
    """Return a name as text for matplotlib, which takes what is between two $ for a formula.

    That is left to it if the formula is a valid one.
    """
    if name.count("$") % 2 == 0:
        with suppress(ValueError):
            if "$" in name:
                MathTextParser("path").parse(name)
            return name
    return re.sub(r"(?<!\\)\$", r"\\$", name)


def _merged(defaults: Style, style: Style) -> Style:
    """Let the user's style win, also where it uses a short name."""
    long = {"c": "color", "ls": "linestyle"}
    return defaults | {long.get(key, key): value for key, value in style.items()}


def _legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend()


def plot_solution(
    solution: layout.SolutionData,
    ax: Axes | None,
    t: float | None,
    species: str | None,
    section: Mapping[str, float] | None,
    style: Style,
) -> Axes:
    """Do `Solution.plot`."""
    view = _View(solution, species, section, t)
    count = len(view.t)
    k = count - 1 if t is None else view.frame_at(t)
    ax = _axes(ax)
    if len(view.x) == 1 and t is None and count > 1:
        named = np.linspace(0, count - 1, _LEGEND).round()
        for k in range(count):
            look: Style = {"color": colormaps["viridis"](_PALEST * k / (count - 1))}
            view.curves(ax, k, _merged(look | ({} if k in named else {"label": None}), style), True)
        ax.set_title(view.note.removeprefix(", "))
    else:
        (view.curves if len(view.x) == 1 else view.colours)(ax, k, style)
        ax.set_title(view.title(k))
    _legend(ax)
    return ax


def animate(
    solution: layout.SolutionData,
    ax: Axes | None,
    species: str | None,
    section: Mapping[str, float] | None,
    interval: float,
    style: Style,
) -> FuncAnimation:
    """Do `Solution.animate`."""
    view = _View(solution, species, section)
    if len(view.t) < 2:
        raise ArgumentError("the solution has a single frame; run with several times in save_at.")
    axes = _axes(ax)
    if len(view.x) == 1:
        show = view.curves(axes, 0, style)
        x = next(iter(view.x.values()))[0]
        axes.update_datalim([(x, view.frames.min()), (x, view.frames.max())])
        axes.autoscale_view()
        _legend(axes)
    else:
        limits = {"vmin": view.frames[:, 0].min(), "vmax": view.frames[:, 0].max()}
        show = view.colours(axes, 0, style if "norm" in style else limits | style)

    def update(k: int) -> tuple[()]:
        show(k)
        axes.set_title(view.title(k))
        return ()

    figure: Any = axes.figure
    return FuncAnimation(figure.figure, update, frames=len(view.t), interval=interval)


def _smoothed(series: layout.SeriesData) -> tuple[Array, Array, list[int] | None]:
    """Return a curve through the entries and the values between them, and where the entries are."""
    if series.between is None:
        order = np.argsort(series.t, kind="stable")
        return series.t[order], series.values[order], None
    t, ranks = np.unique(np.concatenate([series.t, series.between.t]), return_index=True)
    values = np.concatenate([series.values, series.between.values])[ranks]
    if np.isfinite(values).all():
        numbers = np.arange(len(t))
        places = np.arange(_CURVE_PIECES * (len(t) - 1) + 1) / _CURVE_PIECES
        drawn = np.interp(places, numbers, t)
        with np.errstate(all="ignore"):
            curve = PchipInterpolator(t, values)(drawn)
        t, values = (drawn, curve) if np.isfinite(curve).all() else (t, values)
    return t, values, t.searchsorted(series.t).clip(max=len(t) - 1).tolist()


def plot_series(series: layout.SeriesData, ax: Axes | None, style: Style) -> Axes:
    """Do `TimeSeries.plot`."""
    ax = _axes(ax)
    t, values, entries = _smoothed(series)
    names = [[f"#{i}" for i in range(n)] for n in values.shape[1:]]
    if names and len(series.labels) == len(names[-1]):
        names[-1] = list(series.labels)
    if names and series.species:
        names[0] = list(series.species)
    look: Style = {"markevery": entries}
    if len(t) == 1 or (values.ndim == 1 and (np.abs(values) == 1).all() and np.diff(values).any()):
        look |= {"marker": "o", "linestyle": ""}  # events, which no line joins
    for index in np.ndindex(values.shape[1:]):
        label = ", ".join(_literal(each[i]) for each, i in zip(names, index, strict=True)) or None
        ax.plot(t, values[:, *index], **_merged(look | {"label": label}, style))
    ax.set(xlabel="t", ylabel=_literal(series.name))
    _legend(ax)
    return ax


def plot_errors(steps: Array, errors: Array, orders: Array, ax: Axes | None, style: Style) -> Axes:
    """Do `ConvergenceStudy.plot`."""
    ax = _axes(ax)
    label = f"order {orders[-1]:.2f}" if orders.size else None
    ax.loglog(steps, errors, **({"marker": "o", "label": label} | style))
    ax.set(xlabel="steps", ylabel="error")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.set_xticks(steps, [f"{n:g}" for n in steps])
    _legend(ax)
    return ax
