"""One run: its clock, its results, its observers and its checkpoints."""
