"""The filters `calibrating` and `smoothed`. docs/calibrating.md describes the method. Start reading at kalman.py."""
