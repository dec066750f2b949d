"""The filters `calibrating` and `smoothed`. docs/calibrating.md describes the method, and kalman.py is its loop."""
