//! The counters of 5.3 and 5.4 that a shard does not keep for every protocol.

macro_rules! counters {
    ($($variant:ident $name:literal $help:literal,)*) => {
        #[derive(Clone, Copy, Debug)]
        pub(super) enum Counter {
            $($variant,)*
        }

        pub(super) const COUNTERS: &[(&str, &str)] = &[$(($name, $help),)*];
    };
}

counters! {
    PlainConnections "plain_connections" "Connections whose peer sent no SCPS capabilities",
    ResetsSent "resets_sent" "Resets sent on connections",
    Timeouts "timeouts" "Retransmission timeouts",
    R1Reached "r1_reached" "Segments that were sent R1 times",
    SnacksSent "snacks_sent" "SNACK options sent",
    SnacksReceived "snacks_received" "SNACK options received",
    CompressedSent "compressed_sent" "Compressed headers sent",
    CompressedReceived "compressed_received" "Compressed headers received for a known connection",
    Abandoned "best_effort_abandoned" "Segments given up unacknowledged",
    GapsSkipped "best_effort_gaps" "Gaps skipped in received data",
    CorruptionReceived "corruption_received" "Corruption Experienced options received",
    CongestionEchoes "congestion_echoes" "Times that an ECN echo slowed a sender",
    LinkProbes "link_probes" "Probes sent during a signalled outage",
    IcmpErrors "icmp_errors" "ICMP errors received for a flow",
    Transactions "transactions" "Connections opened by a SYN alone (T/TCP)",
    DatagramsReceived "datagrams_received" "Datagrams of the unacknowledged service received",
    DatagramsSent "datagrams_sent" "Datagrams of the unacknowledged service sent",
    DuplicatesReported "duplicates_reported" "Needless retransmissions that a peer reported by D-SACK",
    BlackHoles "mtu_black_holes" "Times that a path proved to drop large packets without an ICMP error",
}

/// What one flow has counted since it was last asked.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Counts {
    counts: [u16; COUNTERS.len()],
    any: bool,
}

impl Counts {
    pub(super) fn add(&mut self, counter: Counter) {
        self.counts[counter as usize] = self.counts[counter as usize].saturating_add(1);
        self.any = true;
    }

    pub(super) fn move_to(&mut self, totals: &mut [u64]) {
        if self.any {
            totals
                .iter_mut()
                .zip(std::mem::take(self).counts)
                .for_each(|(total, count)| *total += u64::from(count));
        }
    }
}
