# A cluster on one machine. docs/how-to/operations.md explains it.
#
#   export REDIS_PASSWORD=$(openssl rand -hex 16) FLOWER_PASSWORD=$(openssl rand -hex 16)
#   docker compose up --build --detach --wait --scale worker=3
#   docker compose run --rm cli submit examples/imports.yaml
name: dagrun

x-environment: &environment
  DAGRUN_REDIS_URL: redis://:${REDIS_PASSWORD:?set it to letters and digits}@redis:6379
  DAGRUN_LOG_FORMAT: json
  DAGRUN_TASK_EVENTS: "true" # so that Flower sees a new worker's first steps too

x-dagrun: &dagrun
  build:
    context: .
    dockerfile: docker/Dockerfile
  environment: *environment
  depends_on:
    redis: {condition: service_healthy}
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  redis: # no port is published: only these services can reach it
    image: redis:7.4-alpine
    command:
      - redis-server
      - --appendonly
      - "yes"
      - --maxmemory-policy
      - noeviction
      - --requirepass
      - ${REDIS_PASSWORD:?set it to letters and digits}
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it to letters and digits}
    healthcheck:
      test: [CMD, redis-cli, -e, -p, "6379", ping]
      interval: 2s
      start_period: 5m # it reads its data back first
    volumes: ["redis:/data"]
    restart: unless-stopped

  coordinator:
    <<: *dagrun
    command: [coordinator, -I, workers, --metrics-host, 0.0.0.0, --metrics-port, "9464"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/health')"]
      interval: 10s
      start_period: 30s

  worker:
    <<: *dagrun
    command: [worker, -I, workers, --slots, "${WORKER_SLOTS:-2}"]
    healthcheck:
      test: [CMD, dagrun, probe]
      interval: 30s
      start_period: 30s
    stop_grace_period: 10m # running steps get this long to finish
    volumes: ["data:/data"] # files that steps share

  flower:
    <<: *dagrun
    command: [flower, --host, 0.0.0.0, --port, "5555"]
    environment:
      <<: *environment
      FLOWER_BASIC_AUTH: admin:${FLOWER_PASSWORD:?set it to a password for the user admin}
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:5555/healthcheck')"]
      interval: 10s
      start_period: 30s
    ports: ["127.0.0.1:5555:5555"]

  cli: # docker compose run --rm cli COMMAND...
    <<: *dagrun
    command: [doctor]
    profiles: [cli]
    restart: "no"
    volumes: ["data:/data"]

volumes:
  redis:
  data:
