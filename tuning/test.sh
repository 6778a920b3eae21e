#!/usr/bin/env bash
# Tests tune.sh on a made-up /proc and /sys, with a stand-in ethtool. It never touches the host.
set -euo pipefail

script=$(dirname "$(realpath "$0")")/tune.sh
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export TREE="$work/made up" PATH=$work/bin:$PATH
nic=(--device fake0 --cpus '3,1-2' --xdp)

# Like a driver, it makes an interrupt for each queue, and resets them all with the queue count.
mkdir "$work/bin"
cat >"$work/bin/ethtool" <<'END'
#!/usr/bin/env bash
set -eu
cd "$TREE/nic"
sections() { printf 'Pre-set maximums:\n%b\nCurrent hardware settings:\n%b\n' "$1" "$2"; }
[[ $1 != -[LGK] || ! -e ../../refuse$1 ]]
case $1 in
-i) echo "driver: ${DRIVER:-fake}" ;;
-l) if [[ ${DRIVER:-} == gve ]]; then
    sections 'RX:\t4\nTX:\t4\nCombined:\tn/a' 'RX:\t4\nTX:\t4\nCombined:\tn/a'
else
    sections 'RX:\tn/a\nCombined:\t8' "RX:\tn/a\nCombined:\t$(<L-combined)"
fi ;;
-g) sections 'RX:\t8192\nRX Mini:\t0\nTX:\t1024' "RX:\t$(<G-rx)\nRX Mini:\t0\nTX:\t$(<G-tx)" ;;
-k) printf '%s\n' "rx-checksumming: on" "generic-receive-offload: $(<K-gro)" \
    "rx-vlan-offload: $(<K-rxvlan)" "tx-udp-segmentation: off [fixed]" ;;
*) echo "$4" >"${1#-}-$3" ;;
esac
[[ $1 == -L ]] || exit 0
irqs=../sys/class/net/fake0/device/msi_irqs
rm -rf ../proc/irq/4? "$irqs"/4?
echo " 39: 0 0 PCI-MSI 0-edge fake0" >../proc/interrupts
for ((queue = 0; queue < $4; queue++)); do
    mkdir "../proc/irq/4$queue"
    echo 0-3 >"../proc/irq/4$queue/smp_affinity_list"
    touch "$irqs/4$queue"
    echo " 4$queue: 0 0 PCI-MSI 1-edge fake0-TxRx-$queue" >>../proc/interrupts
done
END
chmod +x "$work/bin/ethtool"

fail() {
    echo "FAILED in $test: $1" >&2
    cat "$work/output" >&2
    exit 1
}
give() { mkdir -p "$(dirname "$TREE/$1")" && echo "$2" >"$TREE/$1"; }
holds() { [[ $(<"$TREE/$1") == "$2" ]] || fail "$1 is $(<"$TREE/$1"), not $2"; }
said() { grep -qF -- "$1" "$work/output" || fail "it did not say: $1"; }
is_as_before() { diff -r "$work/before" "$TREE" || fail "the tree differs"; }

# STATUS ARGUMENT...
tune() {
    local status=0
    "$script" --root "$TREE" "${@:2}" >"$work/output" 2>&1 || status=$?
    ((status == $1)) || fail "${*:2} gave $status, not $1"
}

make_tree() {
    rm -rf "$TREE" "$work/before" "$work"/refuse-*
    mkdir -p "$TREE/run"
    give proc/sys/net/core/rmem_max 212992
    give proc/sys/net/core/wmem_max 16777216
    give proc/sys/net/ipv4/ip_local_port_range '32768 60999'
    give proc/irq/39/smp_affinity_list 0-3
    give proc/7/comm irqbalance
    give sys/devices/system/cpu/online 0-3
    for cpu in 0 1 2 3; do give "sys/devices/system/cpu/cpu$cpu/cpufreq/scaling_governor" powersave; done
    give sys/class/net/fake0/mtu 1500
    give sys/class/net/fake0/device/msi_irqs/39 msix
    give nic/G-rx 512
    give nic/G-tx 512
    give nic/K-gro off
    give nic/K-rxvlan on
    ethtool -L fake0 combined 2
    give proc/irq/40/smp_affinity_list 2
    cp -r "$TREE" "$work/before"
}

test_the_plan_is_the_default_and_changes_nothing() {
    give proc/sys/net/ipv4/ip_local_port_range $'2000\t60999'
    tune 0 "${nic[@]}"
    said "/proc/sys/net/core/rmem_max: 212992 -> 4194304"
    said "# Caps receive_buffer"
    said "2000 60999 -> 2000 65535"
    said "queues fake0 combined: 2 -> 3"
    said "Skipped offload fake0 tx-udp-segmentation"
    said "Skipped /proc/sys/net/core/netdev_max_backlog"
    said "CPUAffinity=3,1-2"
    said "disable --now irqbalance"
    give proc/sys/net/ipv4/ip_local_port_range '32768 60999'
    is_as_before
}

test_nothing_changes_without_a_yes() {
    tune 1 apply "${nic[@]}" <<<n
    tune 1 apply "${nic[@]}" </dev/null
    is_as_before
    tune 0 apply <<<y
    tune 1 undo <<<n
    holds proc/sys/net/core/rmem_max 4194304
}

test_apply_sets_everything_and_undo_takes_it_back() {
    tune 0 apply --yes "${nic[@]}"
    holds proc/sys/net/core/wmem_max 16777216
    holds proc/sys/net/ipv4/ip_local_port_range '10240 65535'
    holds sys/devices/system/cpu/cpu0/cpufreq/scaling_governor powersave
    holds sys/devices/system/cpu/cpu3/cpufreq/scaling_governor performance
    holds nic/G-rx 4096
    holds nic/G-tx 1024
    holds nic/K-gro on
    holds nic/K-rxvlan off
    holds proc/irq/39/smp_affinity_list 0-3
    for queue in 0 1 2; do holds "proc/irq/4$queue/smp_affinity_list" $((queue + 1)); done
    tune 0 plan "${nic[@]}"
    said "Nothing to change."
    tune 0 undo --yes
    is_as_before
    tune 0 undo
    said "Nothing to change."
}

test_interrupts_that_were_not_shown_are_asked_about() {
    tune 1 apply "${nic[@]}" <<<y
    said "/proc/irq/42/smp_affinity_list: 0-3 -> 3"
    holds proc/irq/42/smp_affinity_list 0-3
    tune 0 undo --yes
    is_as_before
}

test_undo_goes_back_past_every_apply() {
    tune 0 apply --yes --device fake0 --cpus 2
    tune 0 apply --yes "${nic[@]}"
    tune 0 undo --yes
    is_as_before
}

test_a_refusal_stops_nothing_else_and_loses_no_record() {
    touch "$work/refuse-G"
    tune 1 apply --yes "${nic[@]}"
    said "cannot set ring fake0 rx to 4096"
    holds nic/K-gro on
    touch "$work/refuse-K"
    tune 1 undo --yes
    holds proc/sys/net/core/rmem_max 212992
    rm "$work"/refuse-*
    tune 0 undo --yes
    is_as_before
}

test_nothing_changes_if_it_cannot_be_recorded() {
    mkdir "$TREE/run/tpgate-tuning"
    tune 1 apply --yes
    rmdir "$TREE/run/tpgate-tuning"
    is_as_before
}

test_queues_stay_in_pairs_and_leave_half_to_xdp_where_the_driver_asks() {
    DRIVER=gve tune 0 "${nic[@]}"
    said "queues fake0 rx: 4 -> 2"
    said "queues fake0 tx: 4 -> 2"
    DRIVER=gve tune 0 --device fake0 --cpus 1-3
    said "queues fake0 rx: 4 -> 3"
}

test_a_wrong_command_line_gives_2() {
    for list in x 1- 2-1,3 08 4 1,,2 ''; do tune 2 apply --yes --cpus "$list"; done
    tune 2 apply --yes --device fake1
    tune 2 apply --yes --xdp
    tune 2 plan apply --yes
    tune 2 undo --device fake0
    tune 2 --frobnicate
    is_as_before
}

for test in $(compgen -A function test_); do
    make_tree
    "$test"
    echo "ok $test"
done
