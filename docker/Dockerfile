# From the repository's root: docker build -f docker/Dockerfile -t tpgate .
# The runtime image needs a C library that is no older than the build image's.
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
# A Cargo profile. `dev` builds much sooner, and runs much slower.
ARG PROFILE=release
ENV CARGO_HOME=/cache/cargo CARGO_TARGET_DIR=/cache/target CARGO_INCREMENTAL=0
WORKDIR /src
COPY . .
RUN --mount=type=cache,id=tpgate,target=/cache,sharing=locked \
    cargo build --locked --profile "$PROFILE" -p tpgate -p tpgate-bench \
 && built="$CARGO_TARGET_DIR/$(echo "$PROFILE" | sed 's/^dev$/debug/')" \
 && install -D --strip -t /out/usr/local/bin "$built/tpgate" "$built/tpgate-bench" \
 && install -d -m 1777 /out/run/tpgate

# Nothing is run in this stage, so its base needs no shell.
FROM ${RUNTIME_IMAGE}
LABEL org.opencontainers.image.title="tpgate" \
      org.opencontainers.image.description="A gateway from CAT_TP, SCPS-TP, ISO 8073 and EFCP to TCP services" \
      org.opencontainers.image.licenses="MIT OR Apache-2.0"
COPY --from=build /out/ /
COPY docker/tpgate.toml /etc/tpgate/
COPY LICENSE-APACHE LICENSE-MIT /usr/share/doc/tpgate/
# For the control socket, under any user and with a read-only root.
VOLUME /run/tpgate
# A number, because Kubernetes cannot tell from a name that it is not root's.
USER 65532:65532
EXPOSE 6001/udp 9464/tcp
HEALTHCHECK --interval=10s --timeout=5s CMD ["tpgate", "ctl", "status"]
ENTRYPOINT ["tpgate"]
CMD ["run", "--config", "/etc/tpgate/tpgate.toml"]
