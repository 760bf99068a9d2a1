on: push
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 5
    env:
      CGO_ENABLED: 0
      GOPROXY: ${{ vars.mock }}/go
      GOSUMDB: "off"
    outputs:
      hit: ${{ steps.setup.outputs.cache-hit }}
      version: ${{ steps.setup.outputs.go-version }}
    steps:
      - uses: actions/checkout@v4
      - id: setup
        uses: actions/setup-go@REF
        with:
          go-version: ${{ vars.version }}
      - run: '[[ $(command -v go) == "$RUNNER_TOOL_CACHE"/go/* ]]'
      - run: go run .
      - run: go build ./broken
        continue-on-error: true
