"""Reaction terms: f and its derivative."""
