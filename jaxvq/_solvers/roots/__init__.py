"""Roots: of a system from a start, and of one equation inside a bracket."""
