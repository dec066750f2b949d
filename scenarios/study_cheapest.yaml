# Which is the cheapest design that keeps 99 % of errors within 10 ns during 12 hours without GNSS? The study varies the
# stations, the on-board receivers and the clock type of 32 satellites. All error magnitudes and prices are assumptions.
warm_up_hours: 48               # a system in service has already estimated its clock drifts and hardware biases
duration_hours: 12
settling_hours: 0
step_s: 60
requirement_ns: 10
requirement_share: 0.99
constellation: {pattern: delta, planes: 4, slots: 8, phasing: 1, inclination_deg: 55, altitude_km: 1200}
clocks: {type: uso, adjustments: {enabled: false}}
ephemeris: {error_m: 0.3, growth_m_per_hour: 0.02}
crosslinks:
  hardware_bias_ns: 1
  in_plane_noise_ns: 0.3
  cross_plane_noise_ns: 0.3
  in_plane_systematic_ns: 0.3
  cross_plane_systematic_ns: 0.5
downlinks: {noise_ns: 3, transmitter_bias_ns: 2, multipath_ns: 1, ionosphere_ns: 0.3, troposphere_removed: 0.98}
ground: {clock: caesium, bias_ns: 5, calibration_ns: 1, gps_noise_ns: 3, gps_wander_ns: 1}
faults:
  gnss_denials: [{start_hours: 0}]   # on board and on the ground; the stations' own clocks then keep time
filters: [calibrating]
study:
  method: covariance
  sweep:
    stations: [0, 1, 2, 4]
    onboard_gnss.share: [0.125, 0.5]
    clocks.type: [ocxo, uso, rubidium]
  costs:
    stations: 8                 # for each station
    onboard_gnss.share: 16      # the price of equipping every satellite, which is 0.5 per receiver
    clocks.type: {ocxo: 0, uso: 6, rubidium: 30}
