ARG BUILD_IMAGE=rust:1.95-slim-bookworm

FROM ${BUILD_IMAGE} AS build
WORKDIR /build
COPY Cargo.toml Cargo.lock ./
COPY lua lua
COPY src src
RUN cargo build --release --locked

# The image holds only the binary, the libraries that it links, and the root certificates for TLS.
WORKDIR /image
RUN install -D /build/target/release/larder usr/local/bin/larder \
    && ldd usr/local/bin/larder > /build/libraries \
    && cp --parents --dereference $(grep -o '/[^ ]*' /build/libraries) /etc/ssl/certs/ca-certificates.crt . \
    && echo 'hosts: files dns' > etc/nsswitch.conf

FROM scratch
COPY --from=build /image /
USER 65532:65532

# Configure with LARDER_* variables, LARDER_CONFIG included: the health check sees those, but not the command's flags.
# Protected mode stays on, so clients outside the container need LARDER_PASSWORD or LARDER_PROTECTED_MODE=no.
# The LARDER_DEFAULT_* variables rank below a configuration file.
ENV PATH=/usr/local/bin \
    LARDER_DEFAULT_LISTEN=0.0.0.0:6380 \
    LARDER_DEFAULT_ADMIN_LISTEN=0.0.0.0:9380
EXPOSE 6380 9380
HEALTHCHECK --interval=10s --timeout=5s --start-period=5s CMD ["larder", "--health-check"]
ENTRYPOINT ["larder"]
