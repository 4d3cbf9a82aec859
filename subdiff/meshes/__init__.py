"""Time meshes: where the next time level is."""
