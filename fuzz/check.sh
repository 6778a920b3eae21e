#!/usr/bin/env bash
# Keeps the fuzz targets compiling and free of lints. It needs neither cargo-fuzz nor C++.
set -euo pipefail
cd "$(dirname "$0")"

# The same versions as the workspace, and its target folder, where most are checked already.
cp ../Cargo.lock .
cargo fmt --check
CUSTOM_LIBFUZZER_PATH=unused/libfuzzer.a CUSTOM_LIBFUZZER_STD_CXX=none \
  cargo clippy --target-dir "${CARGO_TARGET_DIR:-../target}" -- -D warnings
