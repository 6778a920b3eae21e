//! The decisions that the standard leaves to policies (clause 4), each with its default.

use std::fmt::Debug;
use std::time::Duration;

use super::{Cube, GapReport};
use crate::rtt::RttEstimator;

/// A sender's state, as policies see it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Sending<'a> {
    /// The flow's QoS cube.
    pub cube: &'a Cube,
    /// PDUs that were sent beyond the receiver's left edge.
    pub outstanding: u64,
    /// Further PDUs that the window allows.
    pub credit: u64,
    /// SDUs that wait to be sent or acknowledged.
    pub queued_sdus: u32,
    /// PDUs that the receiver allows in a time unit.
    pub rate: u32,
    /// PDUs sent in this time unit.
    pub sent_in_time_unit: u32,
    /// Timeouts and nacks since the last progress.
    pub retries: u8,
    /// What [`Policies::ecn`] said last.
    pub congested: bool,
}

/// A receiver's state, as policies see it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Receiving<'a> {
    /// The flow's QoS cube.
    pub cube: &'a Cube,
    /// PDUs that the flow may hold.
    pub buffers: u16,
    /// Those of them that are free, and that memory backs.
    pub free_buffers: u16,
    /// The bytes that arrived since the last control PDU went out, in units of the largest PDU.
    pub unreported: u32,
    /// Whether the last PDU left an SDU unfinished.
    pub mid_sdu: bool,
}

/// An estimate of the round trip. Both times are zero until the first sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RoundTrip {
    /// Its mean.
    pub smoothed: Duration,
    /// Its mean deviation.
    pub variation: Duration,
}

/// What happens when an inactivity timer runs out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Inactivity {
    /// That direction forgets its run, and the flow stays.
    Reset,
    /// The flow ends as idle.
    End,
}

/// What is sent when a control PDU has gone missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Probe {
    /// Nothing: each control PDU replaces those before it.
    Nothing,
    /// A transfer PDU without data, which draws the peer's present state.
    EmptyPdu,
    /// A control ack, which tells the peer ours.
    ControlAck,
}

/// What is sent again when the retransmission timer runs out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resend {
    /// The oldest PDU alone.
    Oldest,
    /// Each PDU that has gone unanswered for the timeout.
    Overdue,
    /// Each PDU that is not known to have arrived.
    All,
}

/// EFCP's policies. Implement the methods that are to differ from the defaults.
///
/// All flows of a listener share one value. Whatever it answers, a reliable flow delivers each SDU
/// once and in order or ends with a reason, and memory stays bounded.
#[allow(unused_variables, reason = "the names document the parameters")]
pub trait Policies: Debug + Send + Sync {
    /// 7.5.5: the first number of a run. It is brought into the first quarter of the sequence
    /// space, above 0.
    fn initial_sequence_number(&self, random: u64) -> u64 {
        random
    }

    /// 9.6.2: the estimate after the round trip of a PDU that was sent once. By default RFC 6298's.
    fn estimate_rtt(&self, before: RoundTrip, sample: Duration) -> RoundTrip {
        let mut estimator = RttEstimator::from_estimate(before.smoothed, before.variation);
        estimator.sample(sample);
        let (smoothed, variation) = estimator.estimate();
        RoundTrip { smoothed, variation }
    }

    /// 7.5.5: nothing has been sent for 3Δt.
    fn sender_inactivity(&self, cube: &Cube) -> Inactivity {
        Inactivity::Reset
    }

    /// 7.5.4: nothing has been received for 2Δt.
    fn receiver_inactivity(&self, cube: &Cube) -> Inactivity {
        Inactivity::Reset
    }

    /// 7.5.2: whether to send a PDU that flow control allows. It is asked only while others are
    /// outstanding, so a flow never stops for good.
    fn transmission_control(&self, state: &Sending<'_>) -> bool {
        !state.congested
    }

    /// 7.5.2: whether to queue another SDU behind a closed window. By default the upper layer's own
    /// limit and the buffer memory block further writes.
    fn sender_overrun(&self, state: &Sending<'_>) -> bool {
        true
    }

    /// 7.5.2: whether to wait for the next time unit although the rate is not used up. It is not
    /// asked for a time unit's first PDU.
    fn rate_slow_down(&self, state: &Sending<'_>) -> bool {
        state.congested
    }

    /// 7.5.2: whether to send although the rate, which is not 0, is used up.
    fn override_peak(&self, state: &Sending<'_>) -> bool {
        false
    }

    /// 7.5.2: whether to send when, of the window and the rate, only one allows it.
    fn reconcile_flow_conflict(&self, state: &Sending<'_>) -> bool {
        false
    }

    /// 9.6.2: whether to resend the oldest PDU at once, after an ack that acknowledged nothing new.
    fn sender_ack(&self, state: &Sending<'_>) -> bool {
        false
    }

    /// 5.4.2: the retransmission timer has run out. By default the oldest PDU goes alone, and the ack
    /// of it shows what else is missing. Congestion control paces the others.
    fn retransmission_expiry(&self, state: &Sending<'_>) -> Resend {
        Resend::Oldest
    }

    /// 9.3: whether the path is congested, given the ECN flag of the receiver's latest control PDU.
    fn ecn(&self, marked: bool, state: &Sending<'_>) -> bool {
        marked
    }

    /// 7.5.3: whether to take a PDU beyond the window or the rate, as far as there is room.
    fn receiver_overrun(&self, state: &Receiving<'_>) -> bool {
        false
    }

    /// 9.6.1: the credit to give, up to the free buffers. The right edge never moves back, and while
    /// nothing is unread the credit is at least 1.
    fn receiver_flow_control(&self, state: &Receiving<'_>) -> u16 {
        state.free_buffers
    }

    /// The rate to give, up to the cube's, which is `full`. By default it is halved when half of the
    /// buffers are taken, and 0 when three quarters are. While nothing is unread it is at least 1.
    fn rate_reduction(&self, full: u32, state: &Receiving<'_>) -> u32 {
        match 4 * u32::from(state.free_buffers) / u32::from(state.buffers.max(1)) {
            0 => 0,
            1 => full.div_ceil(2),
            _ => full,
        }
    }

    /// 9.6.1: whether to answer a PDU that came in order now, and not at the A-timer. By default
    /// bulk data is answered now, since its sender may be waiting.
    fn receiver_ack(&self, state: &Receiving<'_>) -> bool {
        state.mid_sdu || state.unreported >= 2
    }

    /// 7.5.6: the kind of ack to send while PDUs are missing.
    fn sending_ack(&self, state: &Receiving<'_>) -> GapReport {
        state.cube.gap_report
    }

    /// 9.4.4: whether to send our state again, after a control ack whose sender has not seen the
    /// `unseen` latest of our control PDUs.
    fn control_ack(&self, unseen: u64) -> bool {
        unseen > 0
    }

    /// 9.5: the numbers of the peer's control PDUs have skipped `missing`.
    fn lost_control_pdu(&self, missing: u64) -> Probe {
        Probe::EmptyPdu
    }
}

/// The default of every policy.
#[derive(Clone, Copy, Debug, Default)]
pub struct DefaultPolicies;

impl Policies for DefaultPolicies {}
