#!/usr/bin/env bash
# Runs fuzz targets one after the other, and prints the executions of each.
#   fuzz/run.sh [SECONDS [TARGET...]]     The default is all of them, for 300 s each.
set -euo pipefail
cd "$(dirname "$0")"

seconds=${1:-300}
targets=("${@:2}")
((${#targets[@]})) || mapfile -t targets < <(cargo fuzz list)
options=(--sanitizer none --debug-assertions --codegen-units 16 --strip-dead-code=true)
TMPDIR=$(mktemp -d)
export TMPDIR
trap 'rm -rf "$TMPDIR"' EXIT

cp ../Cargo.lock .
status=0
for target in "${targets[@]}"; do
  mkdir -p "corpus/$target" "artifacts/$target"
  log=artifacts/$target.log
  if TPGATE_FUZZ_SEEDS=$PWD/corpus/$target cargo fuzz run "${options[@]}" "$target" -- \
    -max_total_time="$seconds" -max_len=20000 -timeout=60 -print_final_stats=1 >"$log" 2>&1; then
    echo "$target: $(sed -n 's/^stat::number_of_executed_units: *//p' "$log") executions, no finding"
  else
    echo "$target: FAILED, see fuzz/$log"
    status=1
  fi
done
exit "$status"
