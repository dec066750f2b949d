# How many stations are needed? The first N built-in sites; Boulder, the first, is calibrated.
study:
  trials: 20
  sweep:
    stations: [1, 2, 4, 8, 16]
