# As compose.yml, for the service that TLS adds.
services:
  authority:
    dns: [127.0.0.1]
