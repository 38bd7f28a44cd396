# docker compose up
#   live page   http://localhost:8750      Prometheus  http://localhost:9090
#   Grafana     http://localhost:3000      Kafka       localhost:9092
# docker compose --profile workers up --scale worker=3
#   also reads weather and delays through workers, with their CountSketch at http://localhost:8751
name: streamsketch

x-streamsketch: &streamsketch
  build:
    context: .
    dockerfile: consumers/Dockerfile
    args: {EXTRAS: "fast,demo"}
  environment:
    STREAMSKETCH_BROKERS: kafka:19092
    STREAMSKETCH_NO_AUTH: "true"  # every published port is on 127.0.0.1
  depends_on:
    kafka: {condition: service_healthy}
  restart: unless-stopped

services:
  kafka:
    image: apache/kafka:4.3.1
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:19093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: NETWORK
      KAFKA_LISTENERS: HOST://:9092,NETWORK://:19092,CONTROLLER://:19093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,NETWORK://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,NETWORK:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_NUM_PARTITIONS: "4"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      # The feeder never stops, so each partition keeps 256 MiB.
      KAFKA_LOG_RETENTION_BYTES: "268435456"
      KAFKA_LOG_SEGMENT_BYTES: "67108864"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 10s
      timeout: 20s
      retries: 12
    restart: unless-stopped

  streamsketch:
    <<: *streamsketch
    command: [serve, /consumers/schedules.toml]
    ports: ["127.0.0.1:8750:8750"]
    volumes: ["schedules-state:/state"]

  feeder:
    <<: *streamsketch
    command: [demo, --feed, "kafka:19092"]
    healthcheck: {disable: true}  # it serves nothing, and exits if delivery fails
    restart: "no"  # each start adds the year again

  worker:
    <<: *streamsketch
    profiles: [workers]
    command: [worker, /consumers/flights.toml, --partials, partials]

  combiner:
    <<: *streamsketch
    profiles: [workers]
    command: [serve, /consumers/flights.toml, --partials, partials]
    ports: ["127.0.0.1:8751:8750"]
    volumes: ["combined-state:/state"]

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./dashboards/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 10s
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.3.1
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./dashboards/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./dashboards/grafana/dashboards:/etc/grafana/dashboards:ro
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/quality.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 10s
      start_period: 30s
    depends_on: [prometheus]
    restart: unless-stopped

volumes:
  kafka:
  schedules-state:
  combined-state:
  prometheus:
