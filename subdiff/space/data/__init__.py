"""Boundary conditions and coefficients, as they fall on a grid."""
