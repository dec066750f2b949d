# How much do cross-plane links improve the accuracy, and up to what latitude must they work?
study:
  trials: 20
  cases:
    "off": {crosslinks.cross_plane: false}
    to 20°: {crosslinks.cutoff_latitude_deg: 20}
    to 40°: {crosslinks.cutoff_latitude_deg: 40}
    to 60°: {crosslinks.cutoff_latitude_deg: 60}
    to 75°: {crosslinks.cutoff_latitude_deg: 75}
