//! Each policy has its effect.

use std::sync::Arc;
use std::time::Duration;

use super::host::{DELTA_T, Host, each_second, reliable, settings, timed};
use crate::efcp::*;
use crate::{Ending, Flow, SendError};

/// `settings` with these methods in place of the defaults.
macro_rules! with {
    ($settings:expr; $($method:item)*) => {{
        #[derive(Debug)]
        struct Replaced;
        impl Policies for Replaced {
            fn initial_sequence_number(&self, _: u64) -> u64 {
                200
            }
            $($method)*
        }
        Settings { policies: Arc::new(Replaced), ..$settings }
    }};
}

fn paced(window: u16, pdus: u32) -> Settings {
    settings(Cube { window: Some(window), rate: each_second(pdus), ..reliable() })
}

#[test]
fn the_rtt_estimator_sets_the_timeout() {
    let mut host = Host::sending(with!(
        settings(reliable());
        fn estimate_rtt(&self, _: RoundTrip, _: Duration) -> RoundTrip {
            RoundTrip { smoothed: Duration::from_secs(2), variation: Duration::ZERO }
        }
    ));
    host.on("ACK 202/6", &[]);
    assert_eq!(host.flow().round_trip(), Some(Duration::from_secs(2)));
    host.after(3000, &["DT 203! d"]);
}

#[test]
fn an_inactivity_policy_may_end_the_flow() {
    let ending = with!(
        settings(reliable());
        fn sender_inactivity(&self, _: &Cube) -> Inactivity {
            Inactivity::End
        }
        fn receiver_inactivity(&self, _: &Cube) -> Inactivity {
            Inactivity::End
        }
    );
    let (mut sender, mut receiver) = (Host::sending(ending.clone()), Host::receiving(ending));
    sender.on("ACK 203/6", &[]);
    sender.wait(3 * DELTA_T);
    receiver.wait(2 * DELTA_T);
    assert_eq!([sender.ended(), receiver.ended()], [Some((Ending::Idle, 0)); 2]);
}

#[test]
fn transmission_control_and_overrun_hold_a_sender_back() {
    let mut host = Host::open(with!(
        settings(reliable());
        fn transmission_control(&self, _: &Sending<'_>) -> bool {
            false
        }
        fn sender_overrun(&self, state: &Sending<'_>) -> bool {
            state.queued_sdus < 2
        }
    ));
    host.write("a b", &["DT 200! a"]);
    host.on("ACK 200/0", &["RV 200"]);
    assert_eq!([host.queue("c"), host.queue("d")], [Ok(()), Err(SendError::NoBuffers)]);
}

#[test]
fn rate_policies_send_less_or_more() {
    Host::open(with!(
        paced(6, 3);
        fn rate_slow_down(&self, _: &Sending<'_>) -> bool {
            true
        }
    ))
    .write("a b", &["DT 200! a"]);
    Host::open(with!(
        paced(2, 1);
        fn override_peak(&self, _: &Sending<'_>) -> bool {
            true
        }
    ))
    .write("a b c", &["DT 200! a", "DT 201 b"]);
    Host::open(with!(
        paced(1, 2);
        fn reconcile_flow_conflict(&self, _: &Sending<'_>) -> bool {
            true
        }
    ))
    .write("a b c", &["DT 200! a", "DT 201 b"]);
}

#[test]
fn retransmission_policies_choose_what_is_sent_again() {
    let mut host = Host::sending(with!(
        settings(reliable());
        fn sender_ack(&self, _: &Sending<'_>) -> bool {
            true
        }
        fn retransmission_expiry(&self, state: &Sending<'_>) -> Resend {
            if state.retries == 2 { Resend::Oldest } else { Resend::All }
        }
    ));
    host.on("ACK 201/6", &[]);
    host.on("ACK 201/6", &["DT 202! c"]);
    host.on("ACK 201/6", &[]);
    host.after(1000, &["DT 202! c"]);
    host.write("e", &["DT 204 e"]);
    host.after(2000, &["DT 202! c", "DT 203 d", "DT 204 e"]);
}

#[test]
fn control_policies_choose_the_answer_to_ecn_and_to_lost_control_pdus() {
    let mut host = Host::receiving(with!(
        settings(reliable());
        fn ecn(&self, _: bool, _: &Sending<'_>) -> bool {
            false
        }
        fn control_ack(&self, _: u64) -> bool {
            false
        }
        fn lost_control_pdu(&self, missing: u64) -> Probe {
            if missing > 1 { Probe::ControlAck } else { Probe::Nothing }
        }
    ));
    host.write("a", &["DT 200! a"]);
    host.on("ACK 199/6 ECN #2", &[]);
    host.write("b", &["DT 201 b"]);
    host.on("CACK 199/6 #5", &["CACK 100/6"]);
}

#[test]
fn receiver_policies_choose_credit_rate_and_acks() {
    let cube = Cube { window: Some(2), rate: each_second(9), ..reliable() };
    let mut host = Host::listening(with!(
        timed(cube);
        fn receiver_flow_control(&self, _: &Receiving<'_>) -> u16 {
            0
        }
        fn rate_reduction(&self, _: u32, _: &Receiving<'_>) -> u32 {
            4
        }
        fn receiver_ack(&self, _: &Receiving<'_>) -> bool {
            true
        }
        fn receiver_overrun(&self, _: &Receiving<'_>) -> bool {
            true
        }
        fn sending_ack(&self, _: &Receiving<'_>) -> GapReport {
            GapReport::Nack
        }
    ));
    host.on("DT 100! a", &["ACK 100/1 rate=4"]);
    host.on("DT 109 j", &["ACK 100/1 rate=4", "NACK 101/0 rate=4"]);
}
