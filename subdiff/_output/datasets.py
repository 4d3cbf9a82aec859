"""Solutions as xarray datasets."""

from __future__ import annotations

from subdiff._extras import needs_extra
from subdiff._output import layout

with needs_extra("xarray", "to_xarray"):
    import xarray


def to_xarray(solution: layout.SolutionData) -> xarray.Dataset:
    """Do `Solution.to_xarray`."""
    grid = layout.serial_grid(solution, "to_xarray")
    dims, coordinates = layout.coordinates(grid)
    names = layout.variables(grid, solution.species)
    frames = solution.u.reshape(len(solution.t), len(names), *grid.shape)
    variables = {name: (["time", *dims], frames[:, k]) for k, name in enumerate(names)}
    labels: dict[str, object] = {"time": solution.t, **coordinates}
    for name, series in solution.series.items():
        key = f"{name}_series" if name in variables or name in labels or name == "species" else name
        axes = [f"{key}_time", *(f"{key}_{k}" for k in range(1, series.values.ndim))]
        labels[axes[0]] = series.t
        if series.species:
            axes[1] = "species"
            labels["species"] = list(series.species)
        if series.labels and len(series.labels) == series.values.shape[-1]:
            labels[axes[-1]] = list(series.labels)
        variables[key] = axes, series.values
    # In one go, as xarray would align each addition with all that came before.
    return xarray.Dataset(variables, labels, layout.attributes(solution.settings, solution.species))
