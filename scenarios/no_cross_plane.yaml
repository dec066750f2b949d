# This scenario corresponds to Fig. 11 and 12 of the paper. The cross-plane links are off. For comparison, the report
# also runs it with those links on, using the same clocks and noise, and plots both results.
crosslinks: {cross_plane: false}
