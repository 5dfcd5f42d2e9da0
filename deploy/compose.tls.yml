# docker compose -f docker-compose.yml -f deploy/compose.tls.yml up --scale worker=S
#
# Mutual TLS on every link. Each container makes its own key at each start, keeps it in memory, and
# has `authority` sign it. Only `authority` mounts the volume with the CA's key.

x-enrolled: &enrolled
  depends_on: [authority]
  environment: &tls
    CSACODES_INSECURE: "false"
    CSACODES_TLS: /dev/shm/tls
    CSACODES_NAME: ""

services:
  authority:
    image: ${CSACODES_IMAGE:-csacodes}
    pull_policy: never
    init: true
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    entrypoint: [python3, /opt/csacodes/bin/authority.py, /authority]
    command: [user, source-a, source-b, worker]
    volumes: ["authority:/authority"]
    healthcheck:
      test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/7720"]

  user:
    <<: *enrolled
    entrypoint: [python3, /opt/csacodes/bin/enrol.py, "http://authority:7720/user"]

  source-a:
    <<: *enrolled
    entrypoint: [python3, /opt/csacodes/bin/enrol.py, "http://authority:7720/source-a"]

  source-b:
    <<: *enrolled
    entrypoint: [python3, /opt/csacodes/bin/enrol.py, "http://authority:7720/source-b"]

  worker:
    <<: *enrolled
    entrypoint: [python3, /opt/csacodes/bin/enrol.py, "http://authority:7720/worker"]
    environment:
      <<: *tls
      # A worker has another id with TLS, and so needs another folder.
      CSACODES_STORE: /store/tls

volumes:
  authority:
