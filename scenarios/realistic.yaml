# The paper's Iridium system, with all the error sources that are off by default. docs/models.md describes each of them.
clocks:
  thermal_frequency: 2e-11        # once per orbit, with a second harmonic a third as large
  frequency_jump: 1e-11           # the size of an uncommanded jump
  frequency_jumps_per_day: 1
  flattening_relativity: true
delays:
  satellite_cycle_ns: 2           # once per orbit
  satellite_walk_ns: 3            # over one day
  station_cycle_ns: 3             # once per day
downlinks:
  ionosphere_mean_ns: 4           # at night
  ionosphere_daily_ns: 18         # the additional delay at 14:00 local time, on the equator
  ionosphere_site_scatter: 0.25
