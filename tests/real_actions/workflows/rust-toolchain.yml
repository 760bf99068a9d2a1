on: push
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 5
    env:
      RUSTUP_HOME: ${{ vars.rustup_home }}
      RUSTUP_DIST_SERVER: ${{ vars.mock }}
      RUSTUP_UPDATE_ROOT: ${{ vars.mock }}
    outputs:
      name: ${{ steps.toolchain.outputs.name }}
      cachekey: ${{ steps.toolchain.outputs.cachekey }}
    steps:
      - uses: actions/checkout@v4
      - id: toolchain
        uses: dtolnay/rust-toolchain@REF
      - run: rustc main.rs && ./main
      - run: 'echo "incremental: $CARGO_INCREMENTAL"'
