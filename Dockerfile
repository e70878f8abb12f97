# Both binaries, static, in an image from scratch. e2e/cluster/image makes the same image with no container engine.
FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
# The explicit target keeps the flag away from procedural macros, which cannot be static.
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target,sharing=locked \
    target=$(rustc --print host-tuple) \
    && RUSTFLAGS="-C target-feature=+crt-static" cargo build --release --locked --target "$target" -p peerfill -p peerfill-operator \
    && install -D -t /out/bin "target/$target/release/peerfill" "target/$target/release/peerfill-operator" \
    && install -D -m 644 -t /out/etc/ssl/certs /etc/ssl/certs/ca-certificates.crt

FROM scratch
COPY --from=build /out/ /
ENV PATH=/bin
USER 65532:65532
ENTRYPOINT ["peerfill"]
CMD ["serve"]
