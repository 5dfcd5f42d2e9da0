# docker compose up --scale worker=S
#
# Plain text, for one host. docs/deployment.md lists the variables and shows how to add TLS.

x-service: &service
  image: ${CSACODES_IMAGE:-csacodes}
  pull_policy: never
  init: true
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-environment: &environment
  CSACODES_INSECURE: "true"
  CSACODES_LOG_LEVEL: ${CSACODES_LOG_LEVEL:-}
  CSACODES_LOG_FORMAT: ${CSACODES_LOG_FORMAT:-}

x-source: &source
  <<: *service
  command: [source, --listen, "0.0.0.0:7701", --data, /data]

x-source-environment: &source-environment
  <<: *environment
  CSACODES_MIN_SECURE: ${CSACODES_MIN_SECURE:-}

services:
  user:
    <<: *service
    # The other services run the image that this one builds.
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args:
        EXTRAS: ${CSACODES_EXTRAS:-}
    command: [user, --listen, "0.0.0.0:7700"]
    environment:
      <<: *environment
      # The name has one address for each replica.
      CSACODES_WORKERS: ${CSACODES_WORKERS:-worker:7710}
      CSACODES_PATIENCE: ${CSACODES_PATIENCE:-}
      CSACODES_QUARANTINE: ${CSACODES_QUARANTINE:-}
    ports: ["127.0.0.1:${CSACODES_USER_PORT:-7700}:7700"]
    tmpfs: [/tmp]

  # A source keeps large arrays and its copies of large files in /tmp,
  # so there it is a volume and not memory. The sample study's rules use its name.
  source-a:
    <<: *source
    environment:
      <<: *source-environment
      CSACODES_NAME: source-a-1
    ports: ["127.0.0.1:${CSACODES_SOURCE_A_PORT:-7701}:7701"]
    volumes: ["${CSACODES_SOURCE_A_DATA:-./deploy/data/a}:/data:ro", /tmp]

  source-b:
    <<: *source
    environment:
      <<: *source-environment
      CSACODES_NAME: source-b-1
    ports: ["127.0.0.1:${CSACODES_SOURCE_B_PORT:-7702}:7701"]
    volumes: ["${CSACODES_SOURCE_B_DATA:-./deploy/data/b}:/data:ro", /tmp]

  worker:
    <<: *service
    command: [worker, --listen, "0.0.0.0:7710"]
    environment:
      <<: *environment
      CSACODES_MEMORY: ${CSACODES_WORKER_MEMORY:-1GiB}
      CSACODES_STORE: /store/plain
      OPENBLAS_NUM_THREADS: ${CSACODES_WORKER_THREADS:-1}
    # With no name, each replica has a volume of its own. A named one would give all of them
    # every share.
    volumes: [/store]
    tmpfs: [/tmp]
    deploy:
      replicas: 9
