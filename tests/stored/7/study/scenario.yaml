format_version: 1
start: null
duration_hours: 0.06
warm_up_hours: 0.0
step_s: 10
settling_hours: null
requirement_ns: 500.0
requirement_share: 0.99
requirement_on: signal
time_scale: false
seed: 1
trial: 0
constellation:
  elements: null
  pattern: iridium
  planes: 1
  slots: 11
  phasing: 1
  inclination_deg: 86.4
  mean_motion_rev_per_day: 14.34217
  altitude_km: null
  eccentricity: 0.0002
  argument_of_perigee_deg: 90.0
  first_node_deg: 0.0
  node_spacing_deg: null
  lead_deg: null
  mean_motion_tolerance: 0.0005
  shells: []
  shell_links: null
ephemeris:
  error_m: 20.0
  growth_m_per_hour: 0.0
clocks:
  type: null
  adev_points: null
  record: null
  white_adev_1s: 1e-12
  flicker_adev: 2e-12
  random_walk_adev_1000s: 2e-12
  initial_bias_ns: 1000.0
  frequency_offset: 3e-11
  drift_per_day: 1e-11
  mean_drift_per_day: 0.0
  relativity: true
  flattening_relativity: false
  thermal_frequency: 0.0
  thermal_scatter: 0.3
  frequency_jump: 0.0
  frequency_jumps_per_day: 1.0
  adjustments:
    enabled: true
    interval_hours: 12.0
    threshold_ns: 5000.0
    residual_bias_ns: 100.0
    residual_frequency: 2e-11
    told: false
    execution_error_ns: 0.0
    execution_error_frequency: 0.0
  steering:
    interval_s: 20.0
    time_constant_s: 20.0
    delay_s: 0.0
    phase_gain_per_s: null
    frequency_gain: null
    frequency_resolution: 0.0
    execution_error_frequency: 0.0
    filter: null
  mix: {}
  overrides: {}
stations:
- name: Below
  latitude_deg: 0.0
  longitude_deg: -37.5
  height_m: 0.0
  calibrated: true
  clock: null
ground:
  clock: rubidium
  bias_ns: 70.0
  calibration_ns: 3.0
  gps_noise_ns: 30.0
  gps_wander_ns: 15.0
  gps_wander_time_s: 3600.0
placement:
  candidates: []
  fixed: []
crosslinks:
  enabled: true
  cross_plane: true
  cutoff_latitude_deg: 60.0
  interval_s: null
  between_epochs: false
  hardware_bias_ns: 64.0
  in_plane_noise_ns: 2.0
  cross_plane_noise_ns: 5.0
  in_plane_systematic_ns: 10.0
  cross_plane_systematic_ns: 20.0
  uwp: true
  uwp_noise_ns: 0.1
  uwp_slips_per_day: 0.2
  uwp_slip_ns: 40.0
downlinks:
  noise_ns: 600.0
  elevation_mask_deg: 8.2
  shortest_pass_s: 180.0
  transmitter_bias_ns: 45.0
  multipath_ns: 25.0
  ionosphere_ns: 7.0
  ionosphere_mean_ns: 0.0
  ionosphere_daily_ns: 0.0
  ionosphere_site_scatter: 0.0
  troposphere_zenith_ns: 8.0
  troposphere_removed: 0.75
  phase: true
  phase_noise_ns: 0.1
onboard_gnss:
  share: 0.2
  noise_ns: 1.0
  wander_ns: 1.0
  wander_time_s: 1800.0
  bias_ns: 3.0
delays:
  satellite_cycle_ns: 0.0
  satellite_walk_ns: 0.0
  station_cycle_ns: 0.0
iridium_estimates:
  longest_interval_hours: 2.0
  known_offset_ns: 3580.0
  extra_offset_ns: 200.0
  noise_ns: 100.0
faults:
  crosslink_outliers:
    fraction: 0.0
    size_ns: 10000.0
  downlink_outliers:
    fraction: 0.0
    size_ns: 10000.0
  station_outages: []
  gps_losses:
  - start_hours: 0.05
    duration_hours: null
    station: null
  gnss_denials: []
  link_failures: []
  satellite_cutoffs: []
  network_splits: []
  anomalies: []
integrity:
  risk_per_hour: 0.0001
  time_to_alert_s: 10.0
  faults:
  - part: link
    per_hour: 0.001
    step_ns: 200.0
    ramp_ns_per_hour: null
    together: false
  alert_limit_ns: 500.0
  sizes_tried: 4
users:
  correction_age_s: 60.0
  elevation_mask_deg: 8.2
  adjustments_announced: false
  receivers: []
  positioning: false
filters:
- name: paper
  label: null
  options: {}
assumptions: {}
study:
  method: trials
  trials: 2
  sweep: {}
  cases: {}
  draw: {}
  solve: {}
  costs: {}
