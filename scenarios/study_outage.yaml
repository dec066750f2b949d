# How fast does the error grow when all the stations stop working?
faults:
  station_outages: [{start_hours: 12, duration_hours: 1}]
study:
  trials: 20
  sweep:
    faults.station_outages.0.duration_hours: [0, 1, 3, 6, 12]
