# How stable is the time scale of a mixed fleet that has no reference? The system has four rubidium clocks and 28
# low-cost crystal oscillators. GNSS is denied from hour 4. All error magnitudes are assumptions.
duration_hours: 24
settling_hours: 2
step_s: 30
requirement_ns: 50
time_scale: true
constellation: {pattern: delta, planes: 4, slots: 8, inclination_deg: 55, altitude_km: 1200}
clocks:
  type: tcxo
  adjustments: {enabled: false}
  overrides:
    1: {type: rubidium}
    11: {type: rubidium}
    21: {type: rubidium}
    31: {type: rubidium}
ephemeris: {error_m: 0.3, growth_m_per_hour: 1}
onboard_gnss: {share: 0.25}
stations: []
crosslinks:
  hardware_bias_ns: 1
  in_plane_noise_ns: 0.3
  cross_plane_noise_ns: 0.3
  in_plane_systematic_ns: 0.3
  cross_plane_systematic_ns: 0.5
downlinks: {noise_ns: 3, transmitter_bias_ns: 1, multipath_ns: 1, ionosphere_ns: 0.3, troposphere_removed: 0.98}
faults:
  gnss_denials: [{start_hours: 4}]
filters: [calibrating]
