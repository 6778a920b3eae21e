#!/usr/bin/env bash
# A whole campaign on loopback: SMSC, cards, gateway and platform. It writes ota-report.html.
#   demo.sh [CARDS [FLAGS OF tpgate-bench load...]]
# PORT is the gateway's UDP port. BIN is a folder that has the three programs, to skip the build.
set -euo pipefail
here=$(dirname "$(realpath "$0")")
cards=${1:-1000}
gateway=127.0.0.1:${PORT:-6001}

if [[ -z ${BIN:-} ]]; then
  cargo build --manifest-path "$here/Cargo.toml" --release -p tpgate -p tpgate-bench -p ota-platform
  BIN=${CARGO_TARGET_DIR:-$here/../../target}/release
fi

work=$(mktemp -d)
trap 'jobs -p | xargs -r kill 2>/dev/null || true; wait; rm -rf "$work"' EXIT

# Waits until the program that was started last has logged a pattern, and prints the rest of that line.
await() {
  until grep -qs "$2" "$1"; do
    kill -0 $! 2>/dev/null || { cat "$1" >&2 && exit 2; }
    sleep 0.1
  done
  sed -n "s/.*$2//p" "$1"
}

"$BIN/tpgate-bench" cards --key-seed demo --card-count "$cards" --output "$work/cards.csv"
campaign=(--cards "$work/cards.csv" --journal "$work/journal")

"$BIN/ota-platform" serve "${campaign[@]}" --script "$here/script.txt" --listen 127.0.0.1:0 >"$work/serve.log" 2>&1 &
server=$(await "$work/serve.log" 'listening on ')

cat >"$work/tpgate.toml" <<TOML
[[listener]]
protocol = "cattp"
bind = "$gateway"
backend = "ota"

[backend.ota]
mode = "http"
servers = ["$server"]
TOML
"$BIN/tpgate" run --config "$work/tpgate.toml" >"$work/tpgate.log" 2>&1 &
await "$work/tpgate.log" 'started' >/dev/null

"$BIN/tpgate-bench" load "cattp://$gateway" --cards "$work/cards.csv" --smsc 127.0.0.1:0 --until-unbind \
  --name "OTA campaign" --html ota-report.html "${@:2}" >"$work/result" 2>"$work/load.log" &
load=$!
smsc=$(await "$work/load.log" 'the SMSC is listening on ')

# Status 1 only says that some cards were given up, and the report is still wanted then.
status=0
"$BIN/ota-platform" push "${campaign[@]}" --gateway "$gateway" --smsc "$smsc" || status=$?
((status < 2)) || { cat "$work/load.log" >&2 && exit "$status"; }
wait "$load" || status=$?
echo
cat "$work/result"
tail -n +2 "$work/load.log" >&2
echo "The report is in ota-report.html"
exit "$status"
