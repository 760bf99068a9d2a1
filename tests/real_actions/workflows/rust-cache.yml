on: push
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 5
    env:
      RUSTUP_HOME: ${{ vars.rustup_home }}
      RUSTUP_DIST_SERVER: ${{ vars.mock }}
      # The post stage deletes from it.
      CARGO_HOME: ${{ vars.cargo_home }}
    outputs:
      hit: ${{ steps.cache.outputs.cache-hit }}
    steps:
      - uses: actions/checkout@v4
      - run: mkdir -p "$CARGO_HOME/bin"
      - id: cache
        uses: Swatinem/rust-cache@REF
      - run: cargo run --verbose
