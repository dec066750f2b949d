# The paper's Iridium system as a timing service. Two receivers are at Boulder, one with a crystal oscillator and one
# with a rubidium clock. The broadcast announces clock adjustments, as a commercial timing service would.
duration_hours: 25.5
requirement_ns: 100          # the largest error that PRTC-A allows
requirement_on: user_time
filters: [calibrating]
users:
  adjustments_announced: true
  receivers:
    - {site: Boulder, clock: rubidium}
    - {site: Boulder, name: Boulder OCXO, clock: ocxo}
