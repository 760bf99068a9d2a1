name: Matrix
on:
  workflow_dispatch:
    inputs:
      greeting: {default: Hello}

jobs:
  plan:
    runs-on: self-hosted
    outputs:
      names: ${{ steps.names.outputs.list }}
    steps:
      - id: names
        name: Choose whom to greet
        run: echo 'list=["port", "starboard"]' >>"$GITHUB_OUTPUT"

  greet:
    needs: plan
    runs-on: self-hosted
    strategy:
      matrix:
        name: ${{ fromJSON(needs.plan.outputs.names) }}
    rules:
      - {name: there is a greeting, if: inputs.greeting}
    init:
      - run: echo "STARTED=$(date +%T)" >>"$TOWLINE_ENV"
    steps:
      - name: Greet ${{ matrix.name }}
        run: echo "${{ inputs.greeting }}, ${{ matrix.name }}, at $STARTED."
    hooks:
      cleanup:
        - run: echo "This runs however the job ends; it is a ${{ job.status }}."
