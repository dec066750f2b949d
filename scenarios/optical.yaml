# A polar constellation with crystal clocks, optical crosslinks and modern ranging. All error magnitudes are
# assumptions.
duration_hours: 12
requirement_ns: 5
constellation: {pattern: star, planes: 6, slots: 12, inclination_deg: 88, altitude_km: 1000}
clocks: {type: ocxo}
ephemeris:
  error_m: 0.2
crosslinks:
  hardware_bias_ns: 2
  in_plane_noise_ns: 0.05
  cross_plane_noise_ns: 0.05
  in_plane_systematic_ns: 0.1
  cross_plane_systematic_ns: 0.2
downlinks:
  noise_ns: 3
  transmitter_bias_ns: 2
  multipath_ns: 0.3
  ionosphere_ns: 0.1            # what remains after a dual-frequency correction
  troposphere_removed: 0.99
ground:
  bias_ns: 3
  calibration_ns: 0.3
  gps_noise_ns: 1
  gps_wander_ns: 0.3
users: {adjustments_announced: true}
filters: [calibrating]
