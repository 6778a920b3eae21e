#!/usr/bin/env bash
# Process 1 of the guest that old-kernel.sh starts.
set -euo pipefail
trap 'busybox poweroff -f' EXIT
export PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/run NO_COLOR=1 TERM=dumb
cd "$(dirname "$0")/.."
ip link set lo up

failures=0
while read -r test; do
  echo "-- $test"
  "$test" --include-ignored "$@" </dev/null || failures=$((failures + 1))
done <target/old-kernel/tests

echo "-- AF_XDP on virtio-net"
PATH=$PWD/target/debug:$PATH
ip netns add cards
ip link set eth1 netns cards
ip -n cards address add 192.0.2.1/24 dev eth1
ip -n cards link set eth1 up
ip address add 192.0.2.2/24 dev eth0
ip link set eth0 up
cat >/run/gateway.toml <<END
runtime = { shards = 1 }
admin = { listen = "127.0.0.1:9464", control = "/run/control.sock" }
listener = [{ protocol = "cattp", carrier = "xdp", device = "eth0", bind = "192.0.2.2:6001", backend = "echo" }]
backend.echo = { servers = ["127.0.0.1:7000"], mode = "mux" }
END
get() { busybox wget -qO- "http://127.0.0.1:9464/$1"; }
total() { get metrics | awk -v series="tpgate_$1" 'index($1, series) == 1 { sum += $2 } END { print sum + 0 }'; }
tpgate-bench backend --mode mux &
tpgate run --config /run/gateway.toml &
for _ in {1..120}; do
  if get readyz 2>/dev/null; then break; fi
  sleep 0.5
done
ip netns exec cards tpgate-bench load cattp://192.0.2.2:6001 --flows 100 --rate 100 --duration 5s 2>&1 | cat
sent=$(total packets_sent_total)
bypassed=$(total 'io_bypassed_total{direction="to_peer"')
errors=$(total io_send_errors_total)
echo "$bypassed of $sent packets were sent through AF_XDP, with $errors errors"
((sent >= 500 && bypassed == sent && errors == 0 && failures == 0))
echo "Linux $(uname -r) passed"
