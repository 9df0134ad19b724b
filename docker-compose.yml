# This needs Compose 2.24 or later, a database password, and an API key before the first start.
# See docs/how-to/deploy.md.
services:
  database:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: clearslot
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Put POSTGRES_PASSWORD in a .env file}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: ["CMD", "pg_isready", "--host=127.0.0.1", "--username=clearslot"]
      interval: 3s
      retries: 20

  clearslot:
    build: .
    restart: unless-stopped
    depends_on:
      database:
        condition: service_healthy
    env_file:
      - path: .env
        required: false
    environment:
      # Fixed inside the container. Your CLEARSLOT_PORT is the one published, below.
      CLEARSLOT_HOST: 0.0.0.0
      CLEARSLOT_PORT: 8000
      CLEARSLOT_DATABASE_URL: ${CLEARSLOT_DATABASE_URL:-postgresql://clearslot@database/clearslot}
      PGPASSWORD: ${POSTGRES_PASSWORD:?Put POSTGRES_PASSWORD in a .env file}
      CLEARSLOT_WORKERS: ${CLEARSLOT_WORKERS:-2}
    ports:
      - 127.0.0.1:${CLEARSLOT_PORT:-8000}:8000
    healthcheck:
      test: ["CMD", "python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz')"]
      interval: 10s
      timeout: 8s
      start_period: 60s
    stop_grace_period: 35s

volumes:
  database:
