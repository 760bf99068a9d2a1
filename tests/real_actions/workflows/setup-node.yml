on: push
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 5
    outputs:
      hit: ${{ steps.setup.outputs.cache-hit }}
      version: ${{ steps.setup.outputs.node-version }}
    steps:
      - uses: actions/checkout@v4
      - id: setup
        uses: actions/setup-node@REF
        with:
          node-version: ${{ vars.version }}
          cache: npm
      - run: '[[ $(command -v node) == "$RUNNER_TOOL_CACHE"/node/* ]]'
      - run: npm ci --registry ${{ vars.mock }}/npm --no-audit --no-update-notifier
      - run: node --print 'require("greeting")'
      - name: Print an error as tsc does
        run: |
          echo "app.ts(3,1): error TS2304: Cannot find name 'wrong'."
