# The smallest network that we found with which the `calibrating` filter reaches 20 ns (2σ) on Iridium's first day. It
# has six polar stations, all calibrated. `--place-stations 6` chooses them from the candidates below. The positions are
# approximate, and do not describe real stations.
stations:
  - {name: Svalbard, calibrated: true}
  - {name: McMurdo, calibrated: true}
  - {name: South Pole, latitude_deg: -90.0, longitude_deg: 0.0, height_m: 2835, calibrated: true}
  - {name: Station Nord, latitude_deg: 81.6, longitude_deg: -16.7, height_m: 30, calibrated: true}
  - {name: Utqiagvik, latitude_deg: 71.3, longitude_deg: -156.8, height_m: 10, calibrated: true}
  - {name: Belgrano, latitude_deg: -77.9, longitude_deg: -34.6, height_m: 250, calibrated: true}
filters: [calibrating]
placement:
  candidates:
    - Svalbard
    - McMurdo
    - Fairbanks
    - Reykjavik
    - {name: South Pole, latitude_deg: -90.0, longitude_deg: 0.0, height_m: 2835}
    - {name: Alert, latitude_deg: 82.5, longitude_deg: -62.3, height_m: 30}
    - {name: Station Nord, latitude_deg: 81.6, longitude_deg: -16.7, height_m: 30}
    - {name: Eureka, latitude_deg: 80.0, longitude_deg: -85.9, height_m: 10}
    - {name: Utqiagvik, latitude_deg: 71.3, longitude_deg: -156.8, height_m: 10}
    - {name: Concordia, latitude_deg: -75.1, longitude_deg: 123.3, height_m: 3230}
    - {name: Belgrano, latitude_deg: -77.9, longitude_deg: -34.6, height_m: 250}
    - {name: Troll, latitude_deg: -72.0, longitude_deg: 2.5, height_m: 1275}
