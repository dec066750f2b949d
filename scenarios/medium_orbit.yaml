# 24 satellites with hydrogen masers in medium Earth orbit, where a pass lasts for hours. The links are measured in
# turn, and the clocks are never adjusted. All error magnitudes are assumptions, except those of the masers.
duration_hours: 24
step_s: 30
requirement_ns: 10
constellation: {pattern: delta, planes: 3, slots: 8, inclination_deg: 56, altitude_km: 23222}
clocks: {type: maser, adjustments: {enabled: false}}
ephemeris: {error_m: 1}
crosslinks:
  interval_s: 120
  hardware_bias_ns: 3
  in_plane_noise_ns: 0.3
  cross_plane_noise_ns: 0.3
  in_plane_systematic_ns: 0.3
  cross_plane_systematic_ns: 0.5
downlinks: {noise_ns: 3, transmitter_bias_ns: 3, multipath_ns: 1, ionosphere_ns: 0.2, troposphere_removed: 0.98}
ground: {clock: maser, bias_ns: 10, calibration_ns: 1, gps_noise_ns: 3, gps_wander_ns: 1}
filters: [calibrating]
