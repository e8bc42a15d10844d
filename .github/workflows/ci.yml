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

jobs:
  test:
    runs-on: ubuntu-24.04
    # The scripts install Debian's packages, and Ubuntu's Chromium is a snap.
    container: rust:1.95.0-bookworm
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-node@v4
        with:
          node-version: 20
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
          micromamba-binary-path: /usr/local/bin/micromamba
      - run: rustup component add clippy rustfmt
      - uses: actions/cache@v4
        with:
          path: ~/.cache/oribi
          key: ${{ hashFiles('Cargo.lock', 'rust-toolchain.toml', 'scripts/**') }}
      # With CI set, the tests that read ../shared fail if it is absent. Here it is, so they skip and say so.
      - run: env --unset=CI .ci/run
