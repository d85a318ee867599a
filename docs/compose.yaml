# A roadside box. Put your configuration in config/gateway.yaml, then from the project's root:
#   docker compose -f docs/compose.yaml up -d
services:
  gateway:
    build: ..
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    volumes:
      - spool:/var/lib/gateway
      # The folder and not the file, so that an edited file is seen on SIGHUP.
      - ../config:/etc/gateway:ro
      # `devices:` would need each adapter to be there at the start, and would lose it when it is
      # plugged in again. With all of /dev, write ports as /host/dev/serial/by-id/...
      - /dev:/host/dev:ro
    device_cgroup_rules: # of all that, only serial ports may be opened
      - "c 188:* rw" # ttyUSB
      - "c 166:* rw" # ttyACM
      - "c 4:* rw" # ttyS
    # If the host's serial ports belong to a group other than 20, add its number:
    # group_add: ["18"]
    logging:
      driver: local
volumes:
  spool:
