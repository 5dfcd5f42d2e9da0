# What the tests add to docker-compose.yml.

# The name of a stopped service is never passed on to the host's resolver.
x-contained: &contained
  dns: [127.0.0.1]

services:
  user: *contained
  source-a: *contained
  source-b: *contained
  worker:
    <<: *contained
    environment:
      CSACODES_FAULT: ${CHAOS_FAULT:-}
