"""Satellite orbits, from an element file or from a Walker pattern."""
