# docker compose up                      larder on 127.0.0.1:6380 in front of Redis; status page on 127.0.0.1:9380
# docker compose --profile example up    adds the wallet example on 6381 and 9381, and Prometheus on 9090
#
# Your application reaches larder most cheaply by its Unix socket:
#   app:
#     volumes: [larder-socket:/run/larder]
#     environment: {REDIS_URL: "unix:///run/larder/larder.sock"}    # or redis://larder:6380

x-larder: &larder
  build: .
  read_only: true
  cap_drop: [ALL]
  # Longer than drain-timeout, so that commands in flight finish.
  stop_grace_period: 15s

x-larder-environment: &larder-environment
  LARDER_BACKEND: redis://redis:6379
  # A published port's clients arrive from Docker's gateway, which protected mode would refuse. Before you publish a
  # port beyond loopback, remove this line and set LARDER_PASSWORD. The status page needs one to show key names, too.
  LARDER_PROTECTED_MODE: "no"

services:
  larder:
    <<: *larder
    environment:
      <<: *larder-environment
      LARDER_LISTEN: unix:///run/larder/larder.sock,0.0.0.0:6380
      LARDER_SOCKET_ACCESS: everyone
    volumes:
      - larder-socket:/run/larder
    ports:
      - 127.0.0.1:6380:6380
      - 127.0.0.1:9380:9380
    depends_on:
      redis:
        condition: service_healthy

  redis:
    image: redis:7.4-alpine
    command: [redis-server, --save, "", --maxmemory, 256mb, --maxmemory-policy, allkeys-lru]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s

  # A second proxy on the same Redis, with the example's rules. They load from 127.0.0.1:8080, so it shares the origin's
  # network, and its ports and its name are declared there.
  wallet:
    <<: *larder
    profiles: [example]
    network_mode: service:wallet-origin
    environment:
      <<: *larder-environment
      LARDER_CONFIG: /etc/larder/wallet.toml
      # The file's address is on loopback, which a published port does not reach.
      LARDER_ADMIN_LISTEN: 0.0.0.0:9380
    volumes:
      - ./config:/etc/larder:ro
    depends_on:
      redis:
        condition: service_healthy
      wallet-origin:
        condition: service_healthy

  wallet-origin:
    image: python:3.13-alpine
    profiles: [example]
    command: [python, /example/origin.py, --listen, "127.0.0.1:8080"]
    init: true
    user: nobody
    volumes:
      - ./examples/wallet:/example:ro
    networks:
      default:
        aliases: [wallet]
    ports:
      - 127.0.0.1:6381:6380
      - 127.0.0.1:9381:9380
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 8080))"]
      interval: 2s

  prometheus:
    image: prom/prometheus:v3.5.0
    profiles: [example]
    volumes:
      - ./config/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./config/alerts.yml:/etc/prometheus/alerts.yml:ro
    ports:
      - 127.0.0.1:9090:9090

volumes:
  # Owned by the image's user, who could not write to an ordinary new volume.
  larder-socket:
    driver_opts:
      type: tmpfs
      device: tmpfs
      o: uid=65532,gid=65532,mode=755
