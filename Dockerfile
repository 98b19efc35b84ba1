# The runtime's glibc must be no older than the builder's, so change the two Debian releases together.
ARG BUILD_IMAGE=docker.io/library/rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian12:nonroot

FROM ${BUILD_IMAGE} AS dependencies
# For a quick, slow image: --build-arg CARGO_PROFILE_RELEASE_OPT_LEVEL=0 --build-arg CARGO_PROFILE_RELEASE_LTO=off
ARG CARGO_PROFILE_RELEASE_OPT_LEVEL
ARG CARGO_PROFILE_RELEASE_LTO
WORKDIR /build
COPY Cargo.toml Cargo.lock ./
# An empty crate stands in for ours, so that this layer lasts until a dependency changes.
RUN mkdir src && touch src/lib.rs \
    && cargo build --locked --release --lib \
    && cargo clean --locked --release --package staleway \
    && rm -r src

# The release workflow replaces this stage by the program from packaging/build.
FROM dependencies AS build
ARG CARGO_PROFILE_RELEASE_OPT_LEVEL
ARG CARGO_PROFILE_RELEASE_LTO
COPY config/presets config/presets
COPY src src
RUN cargo build --locked --release --bin staleway \
    && mv target/release/staleway . && rm -r target \
    && mkdir -p empty/staleway

FROM ${RUNTIME_IMAGE}
ARG VERSION=0.2.0
LABEL org.opencontainers.image.title="Staleway" \
    org.opencontainers.image.description="An HTTP caching reverse proxy: nobody waits for a slow API twice, and nobody sees its outages" \
    org.opencontainers.image.version="${VERSION}" \
    org.opencontainers.image.licenses="MIT OR Apache-2.0"
COPY LICENSE-APACHE LICENSE-MIT /usr/share/doc/staleway/
# A new volume takes the owner of the directory that it is mounted on.
COPY --from=build --chown=65532:65532 /build/empty/ /var/cache/
COPY --from=build /build/staleway /usr/local/bin/staleway
# A number, since Kubernetes cannot check `runAsNonRoot` against a name.
USER 65532:65532
WORKDIR /var/cache/staleway
# It changes defaults only, so a config file's `listen` still wins.
ENV STALEWAY_CONTAINER=true
EXPOSE 8080 9180
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s CMD ["/usr/local/bin/staleway", "health"]
ENTRYPOINT ["/usr/local/bin/staleway"]
