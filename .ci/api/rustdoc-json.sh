#!/bin/sh
# rustdoc with JSON output, which a stable toolchain gives only with RUSTC_BOOTSTRAP. Set for all of
# cargo, that variable would rebuild the dependencies whose build scripts watch it.
RUSTC_BOOTSTRAP=1 exec rustdoc -Z unstable-options --output-format json "$@"
