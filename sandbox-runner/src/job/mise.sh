# shellcheck shell=sh
# The `mise` preset: installs the workspace's tools, and hands on all that `mise exec` would see.
if ! command -v mise >/dev/null; then
  echo "mise is not on the PATH of this sandbox: put it in the image or on the agent, or install it in an earlier init entry"
  exit 127
fi
# Each workspace is new, so nobody has told mise to trust it.
export MISE_TRUSTED_CONFIG_PATHS="$TOWLINE_WORKSPACE" MISE_YES=1
echo "MISE_TRUSTED_CONFIG_PATHS=$TOWLINE_WORKSPACE" >>"$TOWLINE_ENV"
[ -z "${MISE_DATA_DIR:-}" ] || echo "MISE_DATA_DIR=$MISE_DATA_DIR" >>"$TOWLINE_ENV"
mise install

# These names are none that a config would set.
towline_exports=$(mise env --shell bash)
towline_before=$PATH
eval "$towline_exports"
for towline_name in $(echo "$towline_exports" | sed -n 's/^export \([A-Za-z_][A-Za-z0-9_]*\)=.*/\1/p'); do
  # A line of a value may look like one more.
  if [ "$towline_name" != PATH ] && towline_value=$(printenv "$towline_name"); then
    printf '%s<<%s\n%s\n%s\n' "$towline_name" "$TOWLINE_ATTEMPT_ID" "$towline_value" "$TOWLINE_ATTEMPT_ID" >>"$TOWLINE_ENV"
  fi
done
# The last folder that is added is searched first.
echo "$PATH" | tr : '\n' | sed '1!G;h;$!d' | while IFS= read -r folder; do
  case ":$towline_before:" in *":$folder:"*) ;; *) echo "$folder" ;; esac
done >>"$TOWLINE_PATH"
