#!/usr/bin/env bash
# Runs the tests that depend most on the kernel on Linux 6.1, the oldest that every carrier and back
# end supports, and then AF_XDP on virtio-net. QEMU needs no KVM for it. The guest has no network but
# its own, and sees this host's files read-only. Arguments are passed to each test program.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=.ci/debian.sh
source .ci/debian.sh

work=$PWD/target/old-kernel
lists=$work/lists
kernel=$work/kernel
root=$work/initramfs

install_packages busybox-static cpio ethtool iproute2 jq qemu-system-x86
if [[ ! -d $kernel ]]; then
  private_apt get update -qq
  unpack "$kernel" "$(dependency linux-image-amd64 linux-image-6.1.)"
fi

# Copies a module into the initramfs, and lists it behind those that it needs.
add_module() {
  local file needed
  [[ ! -e $root/$1.ko ]] || return 0
  file=$(find "$kernel" -name "${1//[_-]/[_-]}.ko")
  cp "$file" "$root/$1.ko"
  for needed in $(grep -aoP '(?<![a-z_])depends=\K[\w,-]*' "$file" | tr , ' '); do add_module "$needed"; done
  echo "$1" >>"$root/modules"
}

rm -rf "$root"
mkdir -p "$root"/{bin,host}
cp /bin/busybox "$root/bin"
for module in virtio_pci 9pnet_virtio 9p virtio_net veth tun dummy bonding bridge; do add_module "$module"; done

cargo test --workspace --no-run --message-format json-render-diagnostics --test contract --test host_changes --test xdp |
  jq -r 'select(.profile.test) | .executable' >"$work/tests"

cat >"$root/init" <<END
#!/bin/busybox sh
/bin/busybox --install -s /bin
for module in \$(cat /modules); do insmod "/\$module.ko"; done
mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /host
mount -t proc proc /host/proc
mount -t sysfs sysfs /host/sys
mount -t devtmpfs devtmpfs /host/dev
mount -t tmpfs tmpfs /host/run
exec switch_root /host /bin/bash "$PWD/.ci/old-kernel-guest.sh" ${*@Q}
END
chmod +x "$root/init"
(cd "$root" && find . | cpio --quiet -o -H newc >"$work/initrd")

# The two network devices are joined by a hub, and by nothing else.
timeout 900 qemu-system-x86_64 -accel tcg -cpu max -smp 2 -m 2048 -nodefaults -display none -no-reboot -serial stdio \
  -kernel "$kernel"/boot/vmlinuz-* -initrd "$work/initrd" -append 'console=ttyS0 quiet panic=-1 mitigations=off' \
  -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap \
  -netdev hubport,id=a,hubid=0 -device virtio-net-pci,netdev=a,romfile= \
  -netdev hubport,id=b,hubid=0 -device virtio-net-pci,netdev=b,romfile= </dev/null | stdbuf -oL tr -d '\r' | tee "$work/log"
grep -q '^Linux 6\.1\..* passed$' "$work/log"
