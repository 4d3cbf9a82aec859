"""Reactions that amplify: how fast, where, and whether a step can follow."""
