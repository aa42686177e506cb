# A master on PostgreSQL, one relay, Prometheus and Grafana. In this folder:
#   ./compose-init HOST && docker compose up -d
name: wavry

x-confined: &confined
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-wavry: &wavry
  <<: *confined
  # The three services share their layers, so it compiles once.
  build:
    context: ..
    dockerfile: deploy/Dockerfile

x-master-settings: &master-settings
  WAVRY_LISTEN: "[::]:7443"
  WAVRY_DATABASE_URL: postgres://wavry@postgres/wavry
  WAVRY_DATABASE_PASSWORD_FILE: /run/secrets/database_password
  WAVRY_STORAGE_KEY_FILE: /run/secrets/storage_key

services:
  postgres:
    <<: *confined
    image: postgres:17-bookworm
    user: "999:999"
    environment:
      POSTGRES_USER: wavry
      POSTGRES_PASSWORD_FILE: /run/secrets/database_password
    secrets: [database_password]
    volumes: ["postgres:/var/lib/postgresql/data"]
    tmpfs: ["/tmp", "/var/run/postgresql:mode=1777"]
    networks: [database]
    healthcheck:
      # Over TCP, since the server that makes the database listens only on a Unix socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, wavry]
      interval: 5s
      start_period: 60s

  master:
    <<: *wavry
    command: [wavry-master]
    environment:
      <<: *master-settings
      WAVRY_PUBLIC_URL: https://${PUBLIC_HOST:?run ./compose-init HOST}:7443
      WAVRY_METRICS_LISTEN: 0.0.0.0:9743
      WAVRY_TOKEN_FILE: /var/lib/wavry/admin.token
    secrets: [database_password, storage_key]
    volumes: ["master:/var/lib/wavry"]
    ports: ["7443:7443/tcp"]
    networks: [default, database]
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck:
      test: [CMD, curl, --fail, --silent, "http://127.0.0.1:9743/readyz"]
      interval: 5s
      start_period: 30s

  # Leaves the relay a token and the master's pinned URL, so that the relay needs no other secret.
  enroll:
    <<: *wavry
    restart: "no"
    command: [wavry-master, enroll, --out, /var/lib/wavry-enrollment]
    environment:
      <<: *master-settings
      WAVRY_PUBLIC_URL: https://master:7443
    secrets: [database_password, storage_key]
    volumes: ["enrollment:/var/lib/wavry-enrollment"]
    networks: [database]
    depends_on:
      master: {condition: service_healthy}

  relay:
    <<: *wavry
    command: [wavry-relay]
    environment:
      WAVRY_CONFIG: /var/lib/wavry-enrollment/relay.toml
      WAVRY_ADVERTISE: ${PUBLIC_HOST:?run ./compose-init HOST}:7444
      WAVRY_METRICS_LISTEN: 0.0.0.0:9744
    volumes: ["relay:/var/lib/wavry", "enrollment:/var/lib/wavry-enrollment:ro"]
    ports: ["7444:7444/udp"]
    # Longer than drain_secs.
    stop_grace_period: 40s
    depends_on:
      enroll: {condition: service_completed_successfully}
    healthcheck:
      test: [CMD, curl, --fail, --silent, "http://127.0.0.1:9744/readyz"]
      interval: 5s
      start_period: 30s

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    <<: *confined
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana_password
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    secrets: [grafana_password]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/wavry.json:/etc/grafana/dashboards/wavry.json:ro
      - grafana:/var/lib/grafana
    tmpfs: [/tmp]
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]

networks:
  # Without IPv6 here, Docker's proxy takes IPv6 callers, and they all get the bridge's address.
  default:
    enable_ipv6: true
    ipam:
      config: [{subnet: "fd6c:1f0e:93b4::/64"}]
  database: {internal: true}

volumes:
  enrollment: {}
  grafana: {}
  master: {}
  postgres: {}
  prometheus: {}
  relay: {}

secrets:
  database_password: {file: secrets/database.password}
  grafana_password: {file: secrets/grafana.password}
  storage_key: {file: secrets/storage.key}
