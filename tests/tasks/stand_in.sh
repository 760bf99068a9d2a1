#!/bin/sh
# Stands in for Claude Code. Its prompt is a script, which has these functions.
# shellcheck disable=SC2317,SC2329
session=
forks=
for argument; do
  case $argument in
    --resume=*) session=${argument#*=} ;;
    --fork-session) forks=1 ;;
    --mcp-config=*) export MCP_CONFIG="${argument#*=}" ;;
  esac
done
earlier=$(cat "$CLAUDE_CONFIG_DIR"/projects/*/"$session.jsonl" 2>/dev/null)
if [ -z "$session" ] || [ -n "$forks" ]; then session=$(cat /proc/sys/kernel/random/uuid); fi
mkdir -p "$CLAUDE_CONFIG_DIR/projects/own"
transcript=$CLAUDE_CONFIG_DIR/projects/own/$session.jsonl
printf %s "$earlier" >"$transcript"

event() { printf '{"session_id":"%s",%s}\n' "$session" "$1"; }
remember() { printf '%s ' "$1" >>"$transcript"; }
say() { event '"type":"assistant","message":{"content":[{"type":"text","text":"'"$1"'"}]}'; }
# Takes an id, a command and its result.
call() {
  event '"type":"assistant","message":{"content":[{"type":"tool_use","id":"'"$1"'","name":"Bash","input":{"command":"'"$2"'"}}]}'
  event '"type":"user","message":{"content":[{"type":"tool_result","tool_use_id":"'"$1"'","content":"'"$3"'"}]}'
}
# Takes its fields that differ from one run to the next.
result() { event '"type":"result","num_turns":2,"total_cost_usd":0.25,"usage":{"input_tokens":10,"output_tokens":5},'"$1"; }
finish() { say "$1" && result '"subtype":"success","is_error":false,"result":"'"$1"'"'; }

event '"type":"system","subtype":"init","model":"stand-in"'
eval "$(cat)"
