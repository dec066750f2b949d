# One of each fault, in turn. Expect the requirement to be missed: on a satellite's last link, an adjustment looks
# like an outlier for one epoch, and with no link at all it goes unseen until the next pass.
faults:
  crosslink_outliers: {fraction: 0.001}
  downlink_outliers: {fraction: 0.001}
  gps_losses: [{station: Boulder, start_hours: 7, duration_hours: 3}]
  link_failures: [{sv_a: 62, sv_b: 70, start_hours: 8}]
  station_outages: [{start_hours: 12, duration_hours: 1}]
  satellite_cutoffs: [{sv: 18, start_hours: 15, duration_hours: 2}]
  network_splits: [{after_plane: 3, start_hours: 19, duration_hours: 3}]
