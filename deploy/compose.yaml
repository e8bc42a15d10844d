# Set POSTGRES_PASSWORD (letters and digits, since it goes into a URL) and ORIBI_ADMIN_TOKEN.
# Set ORIBI_STORE_KEY too, to seal the secrets in the database.
name: oribi

services:
  oribi:
    build: ..
    environment:
      ORIBI_ADMIN_TOKEN: ${ORIBI_ADMIN_TOKEN:?}
      # The database is on this project's network only, and has no certificate.
      ORIBI_DATABASE: postgres://oribi:${POSTGRES_PASSWORD:?}@postgres/oribi?sslmode=disable
      ORIBI_STORE_KEY:
      ORIBI_URL: http://oribi:9130
    ports: ["127.0.0.1:9130:9130"]
    volumes: ["oribi:/var/lib/oribi"]
    depends_on:
      postgres: { condition: service_healthy }
    read_only: true
    cap_drop: [ALL]
    restart: unless-stopped
    stop_grace_period: 30s

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: oribi
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=oribi]
      interval: 2s
      retries: 30
    restart: unless-stopped

volumes:
  oribi:
  postgres:
