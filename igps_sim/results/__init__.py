"""The functions and result objects of the Python interface, and the results folders that they save and load."""
