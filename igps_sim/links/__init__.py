"""Which links exist, and the raw measurements made over them."""
