# Should we reduce the receiver noise or the multipath? This study computes the covariance lower bound for 49 pairs of
# values, with no trials. The report plots contours of the bound, and the line where the requirement is just met.
requirement_ns: 25
requirement_share: 0.95
study:
  method: covariance
  sweep:
    downlinks.noise_ns: [75, 150, 300, 450, 600, 900, 1200]
    downlinks.multipath_ns: [5, 10, 15, 20, 25, 30, 35]
