"""The machinery of a step and the bookkeeping of a run."""
