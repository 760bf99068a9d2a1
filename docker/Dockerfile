# From the repository's root: docker build -f docker/Dockerfile -t towline .
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
# Its C library must be no older than that of BUILD_IMAGE.
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /source
COPY . .
# A context that has a finished `towline` in it is not compiled.
RUN test -f towline || { cargo build --release --locked && cp target/release/towline .; }

FROM ${RUNTIME_IMAGE}
RUN command -v git || { apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates git git-lfs openssh-client \
    && rm -rf /var/lib/apt/lists; }
COPY --from=build /source/towline /usr/local/bin/towline
ENV TOWLINE_DATA=/data TOWLINE_LISTEN=0.0.0.0:7420
VOLUME /data
EXPOSE 7420
ENTRYPOINT ["/usr/local/bin/towline"]
CMD ["up"]
