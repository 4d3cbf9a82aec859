"""Space: grids, boundary conditions and operators."""
