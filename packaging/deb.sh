#!/usr/bin/env bash
# Builds a Debian package into target/debian, and prints its path. Needs cargo-deb and dpkg-dev.
#   packaging/deb.sh [--bench] [PROFILE [CARGO-DEB OPTION...]]
# With --bench it is the load tester's package, and otherwise the gateway's.
set -euo pipefail
cd "$(dirname "$0")/.."

package=tpgate
if [[ ${1:-} == --bench ]]; then
  package=tpgate-bench
  shift
fi
profile=${1:-release}
built=${CARGO_TARGET_DIR:-target}/${profile/#dev/debug}

cargo build --locked --profile "$profile" -p "$package"
if [[ $package == tpgate ]]; then
  rm -rf "$built/manuals"
  "$built/tpgate" manuals "$built/manuals"
fi
cargo deb --no-build --profile "$profile" -p "$package" "${@:2}"
