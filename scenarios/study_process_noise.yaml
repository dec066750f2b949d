# The paper does not give the process noise of its filter. Which values work well?
filters: [paper]
study:
  trials: 20
  sweep:
    filters.paper.options.process_noise_ns2: [0.0001, 0.01, 1, 25, 400, 10000]
