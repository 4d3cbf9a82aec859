"""Warnings and refusals, which change no number."""
