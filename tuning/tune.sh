#!/usr/bin/env bash
# Tunes a Linux host for tpgate until its next boot. The manual is docs/tuning.md.
set -euo pipefail
shopt -s nullglob
export LC_ALL=C

usage() {
    cat <<'END'
Usage: tune.sh [plan|apply|undo] [OPTION]...

  plan           Show each change with its reason, and make none (the default)
  apply          Show them, ask, record the old values, and make them
  undo           Show the recorded values, ask, and put them back

  --cpus LIST    The shards' CPUs, such as 2-5,8 (default: all that are online)
  --device NAME  Tune this network device too
  --xdp          The device carries an xdp listener
  --yes          Do not ask
  --root DIR     Take /proc, /sys and /run from DIR. ethtool still comes from PATH
END
}

# ---- The settings, each with its reason

plan_host() {
    local cpu sys=/proc/sys
    at_least "file $sys/net/core/rmem_max" 4194304 \
        "Caps receive_buffer, which holds a burst while a shard is busy."
    at_least "file $sys/net/core/wmem_max" 4194304 \
        "Caps send_buffer, which holds a turn's datagrams until the device takes them."
    at_least "file $sys/net/core/netdev_max_backlog" 16384 \
        "Packets over loopback, veth or RPS wait in this queue, and the excess is dropped."
    at_least "file $sys/net/core/somaxconn" 4096 \
        "Caps the TCP connections that wait for an outbound listener or a local backend."
    at_least "file $sys/fs/nr_open" 2097152 \
        "Caps RLIMIT_NOFILE, and each flow in connection mode takes a descriptor."
    if look "file $sys/net/ipv4/ip_local_port_range"; then
        change "$((${current% *} < 10240 ? ${current% *} : 10240)) 65535" \
            "Each flow in connection mode takes a local port towards its server."
    fi
    for cpu in "${cpus[@]}"; do
        exactly "file /sys/devices/system/cpu/cpu$cpu/cpufreq/scaling_governor" performance \
            "Otherwise the start of a burst meets a slow clock."
    done
}

plan_device() {
    local kinds=(combined) kind ring count=${#cpus[@]} share=1 max
    [[ $(ethtool_value -l "$device" Pre-set Combined) == [1-9]* ]] || kinds=(tx rx)
    # These drivers take half of their channels for XDP's own sending.
    if $xdp && [[ $(ethtool -i "$device" 2>/dev/null) =~ driver:\ (ena|gve)($|[[:space:]]) ]]; then share=2; fi
    for kind in "${kinds[@]}"; do
        max=$(ethtool_value -l "$device" Pre-set "$kind")
        if ((${max:-0} >= share && max / share < count)); then count=$((max / share)); fi
    done
    for kind in "${kinds[@]}"; do
        exactly "queues $device $kind" "$count" \
            "With a pair of queues for each shard, every CPU receives and sends, and none for two."
    done
    for ring in rx tx; do
        at_least "ring $device $ring" "$(capped 4096 -g "$ring")" \
            "The ring holds packets while its CPU is busy. A longer one only crowds the cache."
    done
    exactly "offload $device rx" on "The device checks checksums, which spares the CPU a pass."
    exactly "offload $device gro" on "A peer's train of datagrams crosses the stack as one."
    exactly "offload $device tx-udp-segmentation" on "The device cuts a train into datagrams."
    if $xdp; then
        exactly "offload $device rxvlan" off "An answer needs the VLAN tag that the frame came with."
    fi
}

plan_interrupts() {
    local irq queue found=false
    while read -r irq queue; do
        found=true
        exactly "file /proc/irq/$irq/smp_affinity_list" "${cpus[queue % ${#cpus[@]}]}" \
            "A queue's interrupt runs on the CPU of the shard with its number, and shares its cache."
    done < <(queue_interrupts)
    $found || skipped+=("the interrupts of $device: none is named after a queue")
}

advise() {
    echo "Advice, which this script never applies:"
    if grep -qsx irqbalance "$root"/proc/[0-9]*/comm; then
        echo "  systemctl disable --now irqbalance"
        echo "      It runs, and would move the interrupts again."
    fi
    if [[ -z $cpu_list ]]; then
        echo "  Choose CPUs for the shards with --cpus, and leave at least one to everything else."
        return
    fi
    cat <<END
  In the gateway's systemd unit: CPUAffinity=$cpu_list
      The gateway starts a shard for each of these CPUs, and pins it there.
  On the kernel's command line: isolcpus=managed_irq,domain,$cpu_list nohz_full=$cpu_list rcu_nocbs=$cpu_list
      Keeps other tasks, the timer tick and RCU callbacks off them. Leave at least one CPU out.
END
}

# ---- Reading and writing. A key is "file PATH", or "queues|ring|offload DEVICE NAME".

# OPTION DEVICE SECTION LABEL: a number from `ethtool -l` or `-g`, or nothing.
ethtool_value() {
    { ethtool "$1" "$2" 2>/dev/null || true; } | awk -v section="$3" -v label="$4:" '
        /^(Pre-set|Current) / { inside = $1 == section }
        inside && tolower($1) == tolower(label) && $2 ~ /^[0-9]+$/ { print $2 }'
}

# VALUE OPTION LABEL: the value, or the device's maximum if that is less.
capped() {
    local max
    max=$(ethtool_value "$2" "$device" Pre-set "$3")
    echo $((${max:-0} < $1 ? ${max:-0} : $1))
}

# Prints nothing for a setting that is missing, unreadable or fixed.
get() {
    local kind target name
    read -r kind target name <<<"$1"
    case $kind in
    file) tr '\t' ' ' 2>/dev/null <"$root$target" ;;
    queues) ethtool_value -l "$target" Current "$name" ;;
    ring) ethtool_value -g "$target" Current "$name" ;;
    offload)
        case $name in
        rx) name=rx-checksumming ;;
        gro) name=generic-receive-offload ;;
        rxvlan) name=rx-vlan-offload ;;
        esac
        ethtool -k "$target" 2>/dev/null | awk -v label="$name:" '$1 == label && !/fixed/ { print $2 }'
        ;;
    esac || true
}

put() {
    local kind target name
    read -r kind target name <<<"$1"
    case $kind in
    file) [[ -e $root$target ]] && echo "$2" >"$root$target" ;;
    queues) ethtool -L "$target" "$name" "$2" ;;
    ring) ethtool -G "$target" "$name" "$2" ;;
    offload) ethtool -K "$target" "$name" "$2" ;;
    *) false ;;
    esac
}

# "IRQ QUEUE" for names such as eth0-TxRx-3, virtio1-input.3 and mlx5_comp3@pci:0000:01:00.0.
queue_interrupts() {
    local file irq name folder=$root/sys/class/net/$device/device
    local files=("$folder"/msi_irqs/*) pattern='(rx|tx|input|output|comp|fp)[-.]?([0-9]+)(@.*)?$'
    # A virtio device's interrupts belong to its parent.
    ((${#files[@]})) || files=("$folder"/../msi_irqs/*)
    for file in "${files[@]}"; do
        irq=${file##*/}
        name=$(awk -v irq="$irq:" '$1 == irq { print tolower($NF) }' "$root/proc/interrupts")
        if [[ $name =~ $pattern ]]; then echo "$irq $((10#${BASH_REMATCH[2]}))"; fi
    done
}

# ---- The plan: lines of key, current value, new value and reason, between tabs.

# Sets `key` and `current`, for `change`.
look() {
    key=$1 current=$(get "$1")
    [[ -n $current ]] || { skipped+=("${key#file }: missing, unreadable or fixed") && false; }
}

change() {
    [[ $current == "$1" ]] || plan+=("$key"$'\t'"$current"$'\t'"$1"$'\t'"$2")
}

exactly() {
    if look "$1"; then change "$2" "$3"; fi
}

at_least() {
    if look "$1" && ((current < $2)); then change "$2" "$3"; fi
}

show() {
    local line key old new reason last=
    for line in "${plan[@]}"; do
        IFS=$'\t' read -r key old new reason <<<"$line"
        [[ $reason == "$last" ]] || echo "# $reason"
        echo "  ${key#file }: $old -> $new"
        last=$reason
    done
    ((${#plan[@]})) || echo "Nothing to change."
    for line in "${skipped[@]}"; do echo "Skipped $line"; done
}

confirm() {
    local answer=
    if $yes || ((${#plan[@]} == 0)); then return; fi
    printf 'Make these changes? [y/N] '
    read -r answer || true
    [[ ${answer,,} =~ ^y(es)?$ ]] || die 1 "these changes were not made"
}

# The first value recorded for a key stays, so that undo goes back past every apply.
record() {
    local line key old
    for line in "$@"; do
        IFS=$'\t' read -r key old _ <<<"$line"
        grep -qsF "$key"$'\t' "$state" || printf '%s\t%s\n' "$key" "$old" >>"$state"
    done
}

# Also those that are right already: the driver may reset them along with its queues.
record_interrupts() {
    local irq
    while read -r irq _; do
        if look "file /proc/irq/$irq/smp_affinity_list"; then record "$key"$'\t'"$current"; fi
    done < <(queue_interrupts)
}

write() {
    [[ $(get "$1") == "$2" ]] && return
    put "$1" "$2" && return
    echo "tune.sh: cannot set ${1#file } to $2" >&2
    status=1
    false
}

write_all() {
    local line key new
    for line in "$@"; do
        IFS=$'\t' read -r key _ new _ <<<"$line"
        write "$key" "$new" || true
    done
}

# ---- Commands

make_plan() {
    plan_host
    [[ -z $device ]] || plan_device
    before_interrupts=${#plan[@]}
    [[ -z $device ]] || plan_interrupts
    show
    if [[ ${plan[*]} =~ (queues|ring)\ "$device" ]]; then
        echo "Changing queues or rings takes $device off the network for a moment."
    fi
    advise
}

apply() {
    local agreed line
    make_plan
    ((${#plan[@]})) || return 0
    confirm
    mkdir -p "${state%/*}"
    record "${plan[@]}"
    [[ -z $device ]] || record_interrupts
    write_all "${plan[@]:0:before_interrupts}"
    if [[ -n $device ]]; then
        # A driver may set up its interrupts anew along with its queues.
        agreed=${plan[*]} plan=() skipped=()
        plan_interrupts
        for line in "${plan[@]}"; do
            [[ $agreed != *"$line"* ]] || continue
            echo "The device's interrupts have changed:"
            show
            confirm
            break
        done
        record "${plan[@]}"
        write_all "${plan[@]}"
    fi
    echo "The old values are in $state, for \`tune.sh undo\`."
}

# In the order of apply, since the interrupts have to follow the queues here too.
undo() {
    local line key old now records=() left=()
    [[ ! -e $state ]] || mapfile -t records < <(
        grep -v '^file /proc/irq/' "$state" || true
        grep '^file /proc/irq/' "$state"
    )
    [[ ! -e $state || -r $state ]] || die 1 "cannot read $state"
    for line in "${records[@]}"; do
        IFS=$'\t' read -r key old <<<"$line"
        now=$(get "$key")
        plan+=("$key"$'\t'"${now:-unknown}"$'\t'"$old"$'\t'"As before the first apply.")
    done
    show
    confirm
    for line in "${records[@]}"; do
        IFS=$'\t' read -r key old <<<"$line"
        # An interrupt goes away with its queue.
        [[ $key != "file /proc/irq/"* || -e $root${key#file } ]] || continue
        write "$key" "$old" || left+=("$line")
    done
    if ((${#left[@]})); then printf '%s\n' "${left[@]}" >"$state"; else rm -f "$state"; fi
}

# ---- The command line

die() {
    echo "tune.sh: $2" >&2
    exit "$1"
}

# Prints the CPUs of a list such as 2-5,8 in ascending order, as the shards take them.
expand() {
    local range number='(0|[1-9][0-9]{0,3})'
    [[ $1 =~ ^$number(-$number)?(,$number(-$number)?)*$ ]] || die 2 "'$1' is no CPU list like 2-5,8"
    for range in ${1//,/ }; do
        ((${range%-*} <= ${range#*-})) || die 2 "the CPU range $range runs backwards"
        seq "${range%-*}" "${range#*-}"
    done | sort -nu
}

check_options() {
    local cpu online chosen
    online=$(expand "$(get "file /sys/devices/system/cpu/online")") || die 1 "cannot list the CPUs"
    chosen=$online
    [[ -z $cpu_list ]] || chosen=$(expand "$cpu_list")
    mapfile -t cpus <<<"$chosen"
    for cpu in "${cpus[@]}"; do
        grep -qx "$cpu" <<<"$online" || die 2 "CPU $cpu is not online"
    done
    if [[ -n $device ]]; then
        [[ $device != *[/[:space:]]* && -e $root/sys/class/net/$device/mtu ]] ||
            die 2 "there is no device $device; \`ip link\` lists them"
        command -v ethtool >/dev/null || die 1 "--device needs ethtool; install it"
    elif $xdp; then
        die 2 "--xdp needs --device"
    fi
}

action='' cpu_list='' device='' root='' xdp=false yes=false status=0
plan=() skipped=() cpus=()
while (($#)); do
    case $1 in
    plan | apply | undo)
        [[ -z $action ]] || die 2 "give one command, not $action and $1"
        action=$1
        ;;
    --cpus | --device | --root)
        [[ -n ${2-} ]] || die 2 "$1 needs a value"
        case $1 in --cpus) cpu_list=$2 ;; --device) device=$2 ;; --root) root=$2 ;; esac
        shift
        ;;
    --xdp) xdp=true ;;
    --yes) yes=true ;;
    -h | --help) usage && exit ;;
    *) die 2 "$1 is unknown; see --help" ;;
    esac
    shift
done
state=$root/run/tpgate-tuning

[[ ${action:=plan} == plan || -n $root || $EUID == 0 ]] || die 1 "$action needs root"
case $action in
plan) check_options; make_plan ;;
apply) check_options; apply ;;
undo)
    if [[ -n $cpu_list$device ]] || $xdp; then die 2 "undo puts back all that was recorded, and takes no choice"; fi
    undo
    ;;
esac
exit "$status"
