# The system of Pratt et al. (2012): 66 satellites and 8 stations, for 25.5 hours from 2011-12-16 20:49:19 UTC. Every
# key is optional, and the defaults describe this system. docs/scenario.md lists all the keys.
duration_hours: 25.5
seed: 1
crosslinks: {cross_plane: true, cutoff_latitude_deg: 60}
downlinks: {noise_ns: 600}
filters: [paper, calibrating]
