# How often must the clocks be steered? The system has 32 satellites with crystal oscillators, and a quarter of them
# carry a GNSS receiver. Users apply no correction. The study finds the longest interval between commands that keeps
# 99.9 % of the signal times within 20 ns of system time. All error magnitudes are assumptions.
duration_hours: 12
settling_hours: 6
step_s: 30
requirement_ns: 20
requirement_share: 0.999
requirement_on: steered
constellation: {pattern: delta, planes: 4, slots: 8, inclination_deg: 55, altitude_km: 1200}
clocks:
  type: ocxo
  steering: {interval_s: 300, time_constant_s: 300, delay_s: 60, frequency_resolution: 1e-13}
ephemeris: {error_m: 0.3}
onboard_gnss: {share: 0.25}
stations: []
crosslinks:
  hardware_bias_ns: 1
  in_plane_noise_ns: 0.3
  cross_plane_noise_ns: 0.3
  in_plane_systematic_ns: 0.3
  cross_plane_systematic_ns: 0.5
downlinks: {noise_ns: 3, transmitter_bias_ns: 1, multipath_ns: 1, ionosphere_ns: 0.3, troposphere_removed: 0.98}
filters: [calibrating]
study:
  trials: 16
  solve: {clocks.steering.interval_s: [60, 3600]}
