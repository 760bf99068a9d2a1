on: push
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 5
    outputs:
      result: ${{ steps.comment.outputs.result }}
      failing: ${{ steps.failing.outcome }}
      run: ${{ github.run_id }}
    steps:
      - uses: actions/checkout@v4
      - id: comment
        uses: actions/github-script@REF
        with:
          script: |
            const { sha, ref, actor, runId, eventName: event, payload: { after } } = context;
            const body = JSON.stringify({ sha, ref, actor, runId, event, after });
            const { data } = await github.rest.issues.createComment({ ...context.repo, issue_number: 7, body });
            await exec.exec(process.execPath, ["--version"]);
            await core.summary.addHeading("Commented").write();
            core.exportVariable("EXPORTED", "yes");
            return { comment: data.id, answer: require("./answer.js") };
      - id: failing
        uses: actions/github-script@REF
        continue-on-error: true
        with:
          script: core.setFailed("on purpose")
      - run: 'echo "exported: $EXPORTED"'
