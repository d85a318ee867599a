# A vehicle configuration, which the office lays over each truck's own file:
#   gateway fleet push -c office.yaml winter.yaml 'plow-*'
# See docs/fleet.md. A key that is left out keeps the truck's own value.
revision: 2027-01-a
library_revision: "3"
report_every: 30s             # alarms never wait

devices:
  spreader:
    driver: clearroads
    parameters:               # examples: use the names in your controller's library
      - {name: SolidRate, type: INT, interval: 0, role: solid_rate, unit: lb/mi}
      - {name: SolidTotal, type: INT, interval: 10, role: solid_total, unit: lb}
  road: {driver: md30, interval: 500ms}
