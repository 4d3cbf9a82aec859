"""Nodes, cells and polynomials, and the processes that share them."""
