# How would a better or a cheaper oscillator change the accuracy? SV 80 has the same clock as the other satellites here.
clocks:
  overrides: {}
study:
  trials: 20
  cases:
    OCXO: {}
    rubidium:
      clocks: {white_adev_1s: 5e-12, flicker_adev: 5e-14, random_walk_adev_1000s: 1e-14, drift_per_day: 1e-13}
    best OCXO:
      clocks: {white_adev_1s: 2e-13, flicker_adev: 2e-13, random_walk_adev_1000s: 2e-13, drift_per_day: 2e-12}
    cheap OCXO:
      clocks: {white_adev_1s: 1e-11, flicker_adev: 2e-11, random_walk_adev_1000s: 2e-11, drift_per_day: 2e-10}
