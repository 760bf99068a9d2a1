on: push
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 5
    env:
      PIP_CONFIG_FILE: /dev/null
      PIP_DISABLE_PIP_VERSION_CHECK: 1
      PIP_INDEX_URL: ${{ vars.mock }}/simple
      # Else pip caches nothing that comes without TLS.
      PIP_TRUSTED_HOST: 127.0.0.1
    outputs:
      hit: ${{ steps.setup.outputs.cache-hit }}
      version: ${{ steps.setup.outputs.python-version }}
    steps:
      - uses: actions/checkout@v4
      - id: setup
        uses: actions/setup-python@REF
        with:
          python-version: ${{ vars.version }}
          cache: pip
      - run: '[[ $(command -v python) == "$RUNNER_TOOL_CACHE"/Python/* && -d $pythonLocation ]]'
      - run: python -m pip install --target . --requirement requirements.txt
      - run: python -m greeting
      - run: python broken.py
        continue-on-error: true
