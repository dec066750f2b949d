# How often must clock corrections be uploaded? The system has 32 satellites with crystal oscillators, and a quarter of
# them carry a GNSS receiver. The study finds the largest correction age that keeps 99.9 % of the broadcast errors
# within 10 ns. All error magnitudes are assumptions.
duration_hours: 6
step_s: 30
requirement_ns: 10
requirement_share: 0.999
requirement_on: broadcast
constellation: {pattern: delta, planes: 4, slots: 8, inclination_deg: 55, altitude_km: 1200}
clocks: {type: ocxo, adjustments: {enabled: false}}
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
  trials: 20
  solve: {users.correction_age_s: [30, 3600]}
