# One machine: the orchestrator, and an agent that runs each job in a container beside its own.
# `docker compose logs` shows the admin token and a link to the dashboard.
version: "3.8"

services:
  towline:
    image: ${TOWLINE_IMAGE:-towline}
    build: {context: .., dockerfile: docker/Dockerfile}
    command: [up, --execution-mode=container, --slots=2]
    environment:
      TOWLINE_PUBLIC_URL: ${TOWLINE_PUBLIC_URL:-http://127.0.0.1:7420}
      TOWLINE_ADMIN_TOKEN: ${TOWLINE_ADMIN_TOKEN:-}
    ports: ["${TOWLINE_PUBLISH:-127.0.0.1:7420}:7420"]
    volumes:
      - data:/data
      # Whoever has this socket is root on the machine. Jobs do not get it.
      - /var/run/docker.sock:/var/run/docker.sock
    init: true
    # Jobs in hand are finished first.
    stop_grace_period: 10m
    restart: unless-stopped

volumes:
  data:
