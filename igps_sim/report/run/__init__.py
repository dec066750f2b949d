"""The report of one run. `page.py` lists its sections and its figures."""
