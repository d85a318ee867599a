# yaml-language-server: $schema=gateway.schema.json
# A snowplough. Check your changes with:  gateway check -c vehicle.yaml
# Every key is explained in docs/configuration.md and in the device's own page.

id: plow-17                   # in every record; letters, digits, - and _
timezone: America/Chicago     # of the interlock's clock

spool:
  path: /var/lib/gateway
  max_size: 1GB

position:
  source: nmea
  # Names under /dev/serial/by-id stay the same when USB adapters are plugged in another order.
  port: /dev/serial/by-id/usb-u-blox-if00
  baud: 9600
# If gpsd already holds the receiver, write this instead:
# position: {source: gpsd}

devices:
  spreader:
    driver: clearroads
    port: /dev/ttyS1
    # These names are examples: use those of your controller's parameter library.
    # interval: 0 reports each change, n every n units, and -1 only along with the others.
    parameters:
      - {name: SolidRate, type: INT, interval: 0, role: solid_rate, unit: lb/mi}
      - {name: SolidTotal, type: INT, interval: -1, role: solid_total, unit: lb}
      - {name: PlowDown, type: BOOL, interval: 0}
      - {name: RoadTemp, type: FLOAT, interval: -1}   # from the MD30, if the controller lacks it
    poll: 10s                 # ask for all values this often as well

  road:
    driver: md30
    port: /dev/ttyS2
    interval: 100ms           # 25ms to 5s
    slippery: {below: 0.3, clear_above: 0.4}   # an alarm while grip is low

  interlock:
    driver: vbs
    port: /dev/ttyS3          # through a level shifter: this port is 3 V logic, not RS-232
    # listen_only: true       # if only the unit's output is wired

# The status page. Any address but 127.0.0.1 also needs token: "${WEB_TOKEN}".
# web: {listen: "127.0.0.1:8080"}

# Without uplinks, records stay in the spool for `gateway export`.
# uplinks:
#   office:
#     kind: mqtt
#     url: mqtts://broker.example
#     username: plow-17
#     password: "${MQTT_PASSWORD}"
#     batch: true             # compressed, for a metered link
#     every: 1s               # of the road readings; the spool keeps them all
#     breath_tests: true      # personal data: only to an uplink that may have it
#   map: {kind: traccar, url: "http://traccar.example:5055"}
