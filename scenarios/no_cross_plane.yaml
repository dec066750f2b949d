# The paper's Fig. 11 and 12. With cross-plane links off, the report also runs the scenario with them on,
# on identical clocks and noise, and draws both.
crosslinks: {cross_plane: false}
