name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

env:
  RUSTUP_TOOLCHAIN: "1.95"

# The runner's image has Docker, kubectl, Helm, Go, Node, Chromium and ShellCheck.
jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the tests build the last release
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal --component clippy,rustfmt
      - run: sudo env "PATH=$PATH" e2e/install-tools
      - run: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0 # the firewall tests make namespaces
      - uses: mamba-org/setup-micromamba@v2 # for SeaweedFS and Garage
      - run: make test
      - run: cargo install --locked cargo-deny@0.19.0
      - run: make lint
      - run: cargo deny check advisories

  e2e:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the tests build the last release
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
      - run: sudo env "PATH=$PATH" e2e/install-tools
      - run: make e2e
        env:
          E2E_PROVIDER: kind

  dockerfile:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: docker build --tag peerfill .
      - run: docker run --rm peerfill --version
      - run: docker run --rm --entrypoint peerfill-operator peerfill --version
