# How many stations are needed? Each case uses the first N built-in sites. Only the first, Boulder, is calibrated.
study:
  trials: 20
  sweep:
    stations: [1, 2, 4, 8, 16]
