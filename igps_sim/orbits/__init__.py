"""From element sets or a Walker pattern to positions, true and as operations know them."""
