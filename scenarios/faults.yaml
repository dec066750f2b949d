# This scenario has outliers, and one outage of each kind in turn. Expect it to miss the requirement, for two reasons.
# If a satellite has only one link, an adjustment looks like an outlier for one epoch. If it has no link, an adjustment
# is not observed until the next pass.
faults:
  crosslink_outliers: {fraction: 0.001}
  downlink_outliers: {fraction: 0.001}
  gps_losses: [{station: Boulder, start_hours: 7, duration_hours: 3}]
  link_failures: [{sv_a: 62, sv_b: 70, start_hours: 8}]
  station_outages: [{start_hours: 12, duration_hours: 1}]
  satellite_cutoffs: [{sv: 18, start_hours: 15, duration_hours: 2}]
  network_splits: [{after_plane: 3, start_hours: 19, duration_hours: 3}]
