# How often is a user misled, and how often is the service available with an alert limit of 500 ns? Each trial runs once
# with no fault, and once more for each size of each fault below. The fault rates are assumptions. docs/integrity.md
# gives the results.
duration_hours: 6
filters: [calibrating]
integrity:
  alert_limit_ns: 500
  time_to_alert_s: 10
  risk_per_hour: 1e-5
  sizes_tried: 2
  faults:
    - {part: transmitter, per_hour: 4e-6, step_ns: 1000}
    - {part: transmitter, per_hour: 4e-6, ramp_ns_per_hour: 400}
    - {part: station, per_hour: 1e-4, step_ns: [150, 600]}
study:
  trials: 8
  sweep:
    stations: [1, 2, 4, 8, 16]
