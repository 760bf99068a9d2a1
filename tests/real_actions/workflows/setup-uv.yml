on: push
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 5
    env:
      UV_DEFAULT_INDEX: ${{ vars.mock }}/simple
      UV_NO_CONFIG: 1
      UV_PYTHON_DOWNLOADS: never
    outputs:
      hit: ${{ steps.setup.outputs.cache-hit }}
      version: ${{ steps.setup.outputs.uv-version }}
    steps:
      - uses: actions/checkout@v4
      - id: setup
        uses: astral-sh/setup-uv@REF
        with:
          version: ${{ vars.version }}
          enable-cache: true
      - run: '[[ $(command -v uv) == "$RUNNER_TOOL_CACHE"/uv/* ]]'
      - run: uv venv --python "$RUNNER_TOOL_CACHE"/Python/*/*/bin/python
      - run: uv pip install --requirement requirements.txt
      - run: .venv/bin/python -m greeting
