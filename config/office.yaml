# The office's file, for `gateway fleet` and `gateway collect`. See docs/collector.md.

broker:
  url: "mqtts://broker.example"
  username: office
  password: "${MQTT_PASSWORD}"
  # tls: {ca: office-ca.pem}

# Only `gateway collect` uses this block.
collector:
  database: "postgresql://collector@db.example/fleet?sslmode=verify-full"
  password: "${DATABASE_PASSWORD}"

  # Nothing is deleted unless you say so. Streams are road readings and positions.
  # keep: 400d
  # keep_streams: 30d

  # Several collectors, on a broker with shared subscriptions: one group, and a name for each.
  # group: office
  # name: east

  # Or on any broker: 1/2 here, and 2/2 in the other collector's file.
  # part: 1/2
