# yaml-language-server: $schema=gateway.schema.json
# A roadside cabinet. Check your changes with:  gateway check -c roadside.yaml
# Every key is explained in docs/configuration.md and in the device's own page.

id: i75-mile-41               # in every record; letters, digits, - and _
timezone: America/New_York    # of the barrier PLCs' clocks

spool:
  path: /var/lib/gateway
  max_size: 1GB

# The cabinet's own place. A detector or station that stands elsewhere can have its own.
position: {source: fixed, lat: 26.146, lon: -80.442}

devices:
  lanes:
    driver: adec
    port: /dev/ttyS4          # RS-485, 9600 8E1
    poll: 500ms               # a detector holds only four vehicles
    summary: 60s
    detectors:
      - {address: 1, model: tdc3-8, name: northbound right}
      - {address: 2, model: tdc3-8, name: northbound left}
      - address: 3
        model: tdc4-8         # has a camera
        name: exit ramp
        position: {lat: 26.1468, lon: -80.4411}
        pictures: [wrong_way]

  barrier:
    driver: sunguide
    port: tcp://terminal-server.example:4001   # in raw TCP mode, not Telnet
    poll: 5s                  # finds an event that was sent while the link was down
    stations:
      - {plc: 1, unit: 1, name: mile 41.2, position: {lat: 26.1471, lon: -80.4452}}
      - {plc: 1, unit: 2, name: mile 41.5, position: {lat: 26.1473, lon: -80.4501}}

# The status page. Any address but 127.0.0.1 also needs token: "${WEB_TOKEN}".
# web: {listen: "127.0.0.1:8080"}

# Without uplinks, records stay in the spool for `gateway export`.
# uplinks:
#   centre: {kind: mqtt, url: "mqtts://broker.example", tls: {ca: ca.pem, cert: box.pem, key: box.key}}
#   archive: {kind: http, url: "https://ingest.example/records", token_file: token, interval: 1min}
