# Two orchestrators behind nginx, on PostgreSQL and a bucket of yours, and three agents. docs/scaling.md has the steps.
version: "3.8"

x-towline: &towline
  image: ${TOWLINE_IMAGE:-towline}
  build: {context: .., dockerfile: docker/Dockerfile}
  init: true
  restart: unless-stopped

x-orchestrator: &orchestrator
  <<: *towline
  command: [orchestrator]
  depends_on: [postgres]
  environment:
    TOWLINE_DATABASE_URL: postgres://towline:${POSTGRES_PASSWORD:?}@postgres/towline
    TOWLINE_BLOB_URL: ${TOWLINE_BLOB_URL:?such as s3://bucket/towline}
    TOWLINE_PUBLIC_URL: ${TOWLINE_PUBLIC_URL:-http://127.0.0.1:7420}
    TOWLINE_ADMIN_TOKEN: ${TOWLINE_ADMIN_TOKEN:?}
    TOWLINE_SECRETS_KEY: ${TOWLINE_SECRETS_KEY:?from openssl rand -hex 32}
    # From your environment, where they are set.
    AWS_ACCESS_KEY_ID:
    AWS_SECRET_ACCESS_KEY:
    AWS_REGION:
    AWS_ENDPOINT:
    AWS_ALLOW_HTTP:

services:
  postgres:
    image: ${POSTGRES_IMAGE:-postgres:17}
    environment: {POSTGRES_USER: towline, POSTGRES_PASSWORD: "${POSTGRES_PASSWORD:?}"}
    volumes: ["postgres:/var/lib/postgresql/data"]
    restart: unless-stopped

  orchestrator-1: *orchestrator
  orchestrator-2: *orchestrator

  balancer:
    image: ${NGINX_IMAGE:-nginx:stable}
    depends_on: [orchestrator-1, orchestrator-2]
    ports: ["${TOWLINE_PUBLISH:-127.0.0.1:7420}:7420"]
    volumes: ["./nginx.conf:/etc/nginx/nginx.conf:ro"]
    restart: unless-stopped

  # Each has a volume of its own, which the image asks for.
  agent:
    <<: *towline
    command: [agent, --url=http://balancer:7420, --execution-mode=container, --slots=2]
    environment:
      TOWLINE_TOKEN: ${TOWLINE_AGENT_TOKEN:-}
    volumes: ["/var/run/docker.sock:/var/run/docker.sock"]
    deploy: {replicas: 3}
    stop_grace_period: 10m

volumes:
  postgres:
