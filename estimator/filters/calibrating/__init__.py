"""The `calibrating` filter and its smoother. docs/filters.md explains how the parts fit."""
