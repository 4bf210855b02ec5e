# docker compose up --scale node=50, then open http://127.0.0.1:7480. See docs/compose.md.
# It keeps to what both Compose v2 and docker-compose 1.29 accept.

x-common: &common
  build:
    context: .
    args:
      BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}
  init: true
  restart: on-failure
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 1m, max-file: "2"}

services:
  bootstrap:
    <<: *common
    command: [bash, /opt/compose/bootstrap.sh]
    environment:
      CACD_HTTP: 0.0.0.0:7480
      CACD_OPEN_DASHBOARD: "true"
    ports: ["127.0.0.1:${CACD_HTTP_PORT:-7480}:7480"]
    networks: [peers, published]
    volumes:
      - state:/var/lib/cacd
      - join:/var/lib/cacd-join
    tmpfs: ["/tmp:size=16m"]
    healthcheck:
      test: [CMD, bash, /opt/compose/ready.sh, "7480"]
      interval: 5s
      timeout: 5s
      start_period: 60s

  node:
    <<: *common
    command: [bash, /opt/compose/node.sh]
    # For the order of `down`: peers leave while the coordinator is there to hear it.
    depends_on: [bootstrap]
    environment:
      CACD_BOOTSTRAP: bootstrap:7400
      CACD_HTTP: 0.0.0.0:7481
      TRAFFIC_RATE: ${TRAFFIC_RATE:-1}
    networks: [peers]
    volumes:
      - join:/var/lib/cacd-join:ro
    # A named volume would give all replicas one identity, and anonymous ones outlive `down`.
    tmpfs:
      - /var/lib/cacd:uid=7400,gid=7400,mode=0700,size=16m
      - /tmp:size=16m
    healthcheck:
      test: [CMD, bash, /opt/compose/ready.sh, "7481"]
      # The engine spends far more on starting a check than the check itself takes.
      interval: 10s
      timeout: 5s
      retries: 2
      start_period: 120s

networks:
  peers:
    internal: true
  # An internal network cannot publish a port.
  published: {}

volumes:
  # The authority's key and the admin token. Only the coordinator mounts it.
  state: {}
  # The join token and the members' names.
  join: {}
