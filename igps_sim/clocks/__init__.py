"""Satellite and station clocks, given by Allan deviation."""
