# A gateway, an echo backend and ten seconds of load. From this folder:
#   docker compose up --build --exit-code-from load

x-confined: &confined
  image: localhost/tpgate
  read_only: true
  cap_drop: [ALL]
  security_opt:
    - no-new-privileges
    - seccomp=./seccomp.json

services:
  gateway:
    <<: *confined
    build:
      context: ..
      dockerfile: docker/Dockerfile
    depends_on: [backend]
    ports:
      - 127.0.0.1:6001:6001/udp
      - 127.0.0.1:9464:9464

  backend:
    <<: *confined
    pull_policy: never
    entrypoint: [tpgate-bench]
    command: [backend, --mode, mux, --listen, "0.0.0.0:7000"]
    healthcheck: {disable: true}

  load:
    <<: *confined
    pull_policy: never
    depends_on: [gateway]
    entrypoint: [tpgate-bench]
    command: [load, "cattp://gateway:6001", --flows, "1000", --rate, "2000", --warmup, 2s, --duration, 10s,
              --threshold, "errors<0.1%"]
    healthcheck: {disable: true}
