"""Seeded random problems with independent solutions; see docs/contributing.md."""

from trials import linear, storages, systems, transport
from trials.harness import FAMILIES, Outcome, attempt

__all__ = ["FAMILIES", "Outcome", "attempt", "linear", "storages", "systems", "transport"]
