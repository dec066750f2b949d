"""From raw ranges to observations that hold only clocks, biases and noise."""
