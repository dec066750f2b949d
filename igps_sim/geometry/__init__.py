"""Satellite positions, links and visibility. Nothing here is random."""
