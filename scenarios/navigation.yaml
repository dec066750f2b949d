# A navigation constellation in low Earth orbit, with 258 satellites in two shells and no stations. One satellite in
# four carries a GNSS receiver, and crosslinks transfer its time to the others. GNSS is denied everywhere for six hours.
# All error magnitudes are assumptions.
warm_up_hours: 24   # lets the filter estimate the clocks' drift before the denial
duration_hours: 12
settling_hours: 0
step_s: 60
requirement_ns: 20
constellation:
  shells:
    - {pattern: delta, planes: 12, slots: 16, inclination_deg: 53, altitude_km: 1080}
    - {pattern: star, planes: 6, slots: 11, inclination_deg: 88, altitude_km: 1100}
clocks: {type: uso, adjustments: {enabled: false}}
ephemeris: {error_m: 0.3, growth_m_per_hour: 1}
onboard_gnss: {share: 0.25}
stations: []
crosslinks:
  hardware_bias_ns: 1
  in_plane_noise_ns: 0.3
  cross_plane_noise_ns: 0.3
  in_plane_systematic_ns: 0.3
  cross_plane_systematic_ns: 0.5
# With no stations, nothing measures the transmitter bias, so it is the error of a calibration before launch.
# The other downlink errors affect only users.
downlinks: {noise_ns: 3, transmitter_bias_ns: 1, multipath_ns: 1, ionosphere_ns: 0.3, troposphere_removed: 0.98}
faults:
  gnss_denials: [{start_hours: 4, duration_hours: 6}]
filters: [calibrating]
