#!/usr/bin/env bash
# Usage: describe.sh FOLDER
# Fills FOLDER with the rustdoc JSON of the published libraries of the workspace in the current directory.
set -euo pipefail

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
# Compiled dependencies stay where they are, and the output is always written anew.
CARGO_BUILD_BUILD_DIR=${CARGO_TARGET_DIR:-$PWD/target} RUSTDOC=$(dirname "$(realpath "$0")")/rustdoc-json.sh \
  cargo doc --locked --workspace --no-deps --lib --target-dir "$scratch"
cargo metadata --no-deps --format-version 1 |
  jq -r '.packages[] | select(.publish == []) | .name | gsub("-"; "_")' |
  while read -r private; do rm -f "$scratch/doc/$private.json"; done
rm -rf "$1"
mkdir -p "$1"
mv "$scratch"/doc/*.json "$1"
