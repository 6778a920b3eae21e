//! What EFCP counts beyond what a shard counts for every protocol.

#[derive(Clone, Copy, Debug)]
pub(super) enum Counter {
    Runs,
    Rollovers,
    ControlSent,
    ControlLost,
    Timeouts,
    Nacks,
    Rendezvous,
    Gaps,
    Ecn,
}

/// In the order of [`Counter`].
pub(super) const COUNTERS: &[(&str, &str)] = &[
    ("runs", "Data runs that peers began"),
    ("rollovers", "New connections before sequence numbers rolled over, in either direction"),
    ("control_sent", "Control PDUs sent"),
    ("control_lost", "Times that control PDUs from a peer were missing or late"),
    ("timeouts", "Retransmission timeouts"),
    ("nacks_received", "Nacks and selective nacks received"),
    ("rendezvous_sent", "Rendezvous PDUs sent at a closed window"),
    ("gaps", "Times that missing PDUs were given up"),
    ("ecn_received", "PDUs received with the ECN flag"),
];

/// What one flow has counted since it was last asked.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Counts([u16; COUNTERS.len()]);

impl Counts {
    pub(super) fn add(&mut self, counter: Counter) {
        self.0[counter as usize] = self.0[counter as usize].saturating_add(1);
    }

    pub(super) fn move_to(&mut self, totals: &mut [u64]) {
        for (total, count) in totals.iter_mut().zip(std::mem::take(self).0) {
            *total += u64::from(count);
        }
    }
}
