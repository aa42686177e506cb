# One image with wavry, wavry-relay and wavry-master. From the repository's root:
#   docker build -f deploy/Dockerfile -t wavry .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked --bin wavry --bin wavry-relay --bin wavry-master \
    && install -D -s -t /out target/release/wavry target/release/wavry-relay target/release/wavry-master

FROM debian:bookworm-slim
# Debian drops old versions, so a pinned one would break the build. curl is for health checks.
# A new volume takes its owner from the folder that it covers.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 wavry \
    && useradd --no-log-init --uid 10001 --gid 10001 --home-dir /var/lib/wavry wavry \
    && install -d -m 0700 -o 10001 -g 10001 /var/lib/wavry /var/lib/wavry-enrollment
COPY --from=build /out/ /usr/local/bin/
USER 10001:10001
ENV WAVRY_DATA_DIR=/var/lib/wavry
WORKDIR /var/lib/wavry
EXPOSE 7443/tcp 7444/udp
CMD ["wavry", "up", "--listen", "0.0.0.0:7443"]
