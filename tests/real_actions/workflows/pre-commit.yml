on: push
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 5
    env:
      PIP_CONFIG_FILE: /dev/null
      PIP_DISABLE_PIP_VERSION_CHECK: 1
      PIP_FIND_LINKS: ${{ vars.wheels }}
      PIP_INDEX_URL: ${{ vars.mock }}/simple
      VIRTUALENV_NO_PERIODIC_UPDATE: 1
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@REF
        with:
          python-version: ${{ vars.version }}
      - uses: pre-commit/action@REF
