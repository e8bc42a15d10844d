FROM rust:1.95.0-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path host/cli --root /installed

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -r /var/lib/apt/lists/* \
    && useradd --uid 10001 oribi \
    && install --directory --owner=oribi --mode=700 /var/lib/oribi
COPY --from=build /installed/bin/oribi /usr/local/bin/
USER 10001
WORKDIR /var/lib/oribi
VOLUME /var/lib/oribi
# On this address the gateway does not start with an open admin API. Set ORIBI_ADMIN_TOKEN.
ENV ORIBI_LISTEN=0.0.0.0:9130
EXPOSE 9130
ENTRYPOINT ["oribi"]
CMD ["serve"]
