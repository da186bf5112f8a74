name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    # The tests install Debian's packages, its kernel among them.
    container:
      image: rust:1.95-bookworm
      # The EC2 rig and outside systems run in namespaces of their own.
      options: >-
        --init --cap-add SYS_ADMIN --cap-add NET_ADMIN --device /dev/net/tun
        --security-opt seccomp=unconfined --security-opt apparmor=unconfined --security-opt systempaths=unconfined
    steps:
      - uses: actions/checkout@v4
        with:
          # The tests build the last release's programs.
          fetch-depth: 0
      # The container's user does not own the checkout.
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - uses: actions/cache@v4
        with:
          path: |
            ~/.cache/racs/target
            /usr/local/cargo/registry
          key: test-${{ hashFiles('Cargo.lock', 'Cargo.toml') }}
      - run: .ci/run

  smoke:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, macos-15]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: rustup default 1.95
      - run: cargo run --release --locked -- run experiments/smoke.yaml
      - name: Cross-compile the hosts' binary
        if: runner.os == 'macOS'
        run: |
          scripts/build-static
          file target/static/racs-linux-x86_64 | grep -E 'ELF 64-bit.*x86-64.*static'
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: smoke-${{ matrix.os }}
          path: racs-results
