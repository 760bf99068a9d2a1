#!/usr/bin/env bash
# A worker of curl and jq. It takes the jobs that have `runs-on: shell`, and runs their `run` steps as they are written.
set -uo pipefail
api() { # Takes a method and a route, and the body on standard input. The token stays out of the process list.
  curl --silent --show-error --fail --retry 5 --retry-connrefused --request "$1" --data-binary @- \
    --header @<(echo "Authorization: Bearer $TOWLINE_TOKEN") "$TOWLINE_URL/api/v1/pull/$2"
}
tell() { jq --arg claim "$claim" '. + {claimId: $claim}' | api "$1" "jobs/$job/$2"; }

id=$(jq -n --arg name "$HOSTNAME" '{$name, labels: ["shell"]}' | api POST agents | jq -er .id) || exit
while :; do
  job=$(api GET "agents/$id/jobs?wait=30" </dev/null | jq -er '.items[0].id') || { sleep 1 && continue; }
  taken=$(api POST "agents/$id/jobs/$job/claim" </dev/null) || continue # Another has won.
  claim=$(jq -r .claimId <<<"$taken") folder=$(mktemp -d)
  jq -r '.job.job.steps[].run' <<<"$taken" >"$folder/script"
  # No step starts before this has been answered. That is why a job runs once.
  if tell PUT status <<<'{"status": "running"}' | jq -e '.cancel == false' >/dev/null; then
    (cd "$folder" && exec env -u TOWLINE_TOKEN setsid bash -e script) </dev/null &>"$folder/log" &
    work=$!
    (while sleep 1 && tell POST heartbeat <<<'{}' | jq -e '.cancel == false'; do :; done; kill -- "-$work") &>/dev/null &
    wait "$work" && status=success || status=failed
    kill "$!" 2>/dev/null
    tail -c 200000 "$folder/log" | jq -Rn '{messages: [{type: "log.chunk", seq: 1, stepIndex: 0, lines: [inputs]}]}' |
      tell POST messages >/dev/null
  else
    status=cancelled
  fi
  tell PUT status <<<"{\"status\": \"$status\"}" >/dev/null
  rm -rf "$folder"
done
