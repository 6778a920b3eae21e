#!/usr/bin/env bash
# Runs the tests of the checksums, the codecs and the epoll back end on aarch64, under qemu-user.
# The compiler is Debian's, unpacked under target/, so the one on PATH stays as it is.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=.ci/debian.sh
source .ci/debian.sh

work=$PWD/target/aarch64
lists=$work/lists
root=$work/toolchain

install_packages gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
if [[ ! -d $root ]]; then
  private_apt get update -qq
  library=$(dependency libstd-rust-web-dev libstd-rust-web-)
  install_packages "$(dependency "$library" libllvm)"
  unpack "$root" rustc-web "$library" libstd-rust-web-dev libstd-rust-web-dev:arm64
fi
cat >"$work/rustc" <<END
#!/bin/sh
LD_LIBRARY_PATH="$root/usr/lib:$root/usr/lib/x86_64-linux-gnu" exec "$root/usr/bin/rustc" --sysroot "$root/usr" "\$@"
END
chmod +x "$work/rustc"

export RUSTC=$work/rustc CARGO_TARGET_DIR=$work/build CARGO_BUILD_TARGET=aarch64-unknown-linux-gnu
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64 -L /usr/aarch64-linux-gnu"
export CARGO_PROFILE_DEV_DEBUG=false
# qemu-user does not pass SO_ATTACH_REUSEPORT_CBPF, SO_MEMINFO or preadv2 on, which the first five need.
# The last two are long simulations of the state machines.
skipped=(a_second_group_cannot_join the_kernel_steers kernel_drops_are_counted a_full_eventfd
  an_eventfd_is_emptied tests::random tests::damage)
cargo test --locked --no-fail-fast -p tpgate-checksum -p tpgate-transport -p tpgate-relay -p tpgate-io \
  --lib --test fletcher --test internet --test codecs --test contract -- --quiet "${skipped[@]/#/--skip=}"
