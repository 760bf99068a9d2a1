name: Hello
on: push

env:
  GREETING: The line holds

jobs:
  greet:
    runs-on: self-hosted
    steps:
      - name: Say where this runs
        run: echo "$GREETING, on $(uname -sm)."
      - name: Count, and watch it live
        run: |
          for n in 1 2 3; do
            echo "line $n"
            sleep 0.5
          done

  finish:
    needs: greet
    runs-on: self-hosted
    timeout-minutes: 0.5
    steps:
      - run: echo "Run $TOWLINE_RUN_NUMBER is done."
