#!/usr/bin/env bash
# Builds the Debian package into target/debian, and prints its path. Needs cargo-deb and dpkg-dev.
#   packaging/deb.sh [PROFILE [CARGO-DEB OPTION...]]
set -euo pipefail
cd "$(dirname "$0")/.."

profile=${1:-release}
built=${CARGO_TARGET_DIR:-target}/${profile/#dev/debug}

cargo build --locked --profile "$profile" -p tpgate
rm -rf "$built/manuals"
"$built/tpgate" manuals "$built/manuals"
cargo deb --no-build --profile "$profile" -p tpgate "${@:2}"
