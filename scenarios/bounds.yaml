# What to spend money on, by covariance: the bound for 49 pairs of receiver noise and multipath, with no trials.
# The report draws its contours, and the line on which the requirement is just met.
requirement_ns: 25
requirement_share: 0.95
study:
  method: covariance
  sweep:
    downlinks.noise_ns: [75, 150, 300, 450, 600, 900, 1200]
    downlinks.multipath_ns: [5, 10, 15, 20, 25, 30, 35]
