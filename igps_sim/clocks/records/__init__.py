"""Conversion of a clock record's text to evenly spaced readings. Start at `read_record` in `replay.py`."""
