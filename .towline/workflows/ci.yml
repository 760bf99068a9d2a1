name: CI
on: [push, pull_request]

jobs:
  format:
    runs-on: linux
    timeout-minutes: 5
    steps:
      - name: Check the format
        run: cargo fmt --all --check

  protocol:
    runs-on: linux
    timeout-minutes: 20
    steps:
      - name: Test the protocol crate
        run: cargo test --locked --package towline-protocol
