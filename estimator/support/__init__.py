"""Utilities that both packages share: types, errors, limits, settings, time scales and compilation."""
