# How large can an error become before it is detected? The delay of one satellite's transmitter starts to drift, which
# crosslinks cannot observe. Users get the full error until a station tracks that satellite. The answer is in the
# metrics `largest_unflagged_error_ns` and `time_to_alert_s`.
filters: [calibrating]
faults:
  anomalies:
    - {part: transmitter, sv: 18, start_hours: 6, ramp_ns_per_hour: 200}
study:
  trials: 20
  sweep:
    stations: [1, 2, 4, 8, 16]
  draw:
    faults.anomalies.0.start_hours: {uniform: [3, 12]}  # so that the wait for the next pass differs between trials
