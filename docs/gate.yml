# Copy this to .github/workflows/. It fails a pull request that misses an `expect`, violates safety,
# or is slower than the commit that it is based on.
name: Consensus gate

on: pull_request

permissions:
  contents: read

env:
  # What `cargo build --release` makes: racs, or your own program that adds a protocol to it.
  PROGRAM: target/release/racs
  EXPERIMENT: experiments/gate.yaml

jobs:
  gate:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          path: change
      - uses: actions/checkout@v4
        with:
          path: base
          ref: ${{ github.event.pull_request.base.sha }}
      - name: Build both
        run: rustup update stable && for side in base change; do (cd $side && cargo build --release); done
      - name: Measure the base, whatever it misses
        run: base/$PROGRAM run change/$EXPERIMENT --set expect= --out results/base || test -s results/base/summary.csv
      - name: Measure the change
        run: change/$PROGRAM run change/$EXPERIMENT --out results/change
      - name: Show its table
        if: ${{ !cancelled() }}
        run: change/$PROGRAM table results/change >> "$GITHUB_STEP_SUMMARY"
      - name: Compare
        run: change/$PROGRAM compare results/base results/change --json > comparison.json || (cat comparison.json && false)
      - uses: actions/upload-artifact@v4
        if: ${{ !cancelled() }}
        with:
          name: consensus-results
          path: |
            results
            comparison.json
