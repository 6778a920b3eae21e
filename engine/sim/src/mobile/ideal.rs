//! What the link, the window and the modem's buffer allow.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use fastrand::Rng;
use tpgate_transport::Instant;

use super::bearer::air_time;
use super::card::pdu::HEADER_LEN;
use super::{Bearer, Card, Path};

/// The time from a download's first datagram until the card has all `len` bytes, for a sender that
/// knows the path in advance.
///
/// That sender fills the card's window from the start, at the fastest steady pace that cannot overflow
/// the modem. It learns of each loss at the moment when the acknowledgement would have come, and needs
/// no timer. Its card never sleeps, keeps what arrives out of order, and loses no acknowledgement.
pub fn ideal_download(bearer: &Bearer, card: &Card, len: usize, seed: u64) -> Duration {
    let payload = usize::from(card.max_pdu) - HEADER_LEN;
    let pace = safe_pace(bearer, card.max_pdu.into());
    let mut rng = Rng::with_seed(seed);
    let mut path = Path::new(rng.u64(..));
    let timing = Bearer {
        loss: 0.0,
        queue: 1 << 30,
        modem_buffer: u8::MAX,
        sleep: None,
        nat: None,
        ..*bearer
    };

    let mut to_send: BTreeSet<_> = (0..len.div_ceil(payload)).collect();
    let mut unacknowledged = to_send.clone();
    // Each segment on its way, with the time at which its fate is known and whether it was lost.
    let mut on_their_way = VecDeque::<(Instant, usize, bool)>::new();
    let (mut now, mut done_at) = (Instant::ZERO, Instant::ZERO);
    while let Some(&oldest) = unacknowledged.first() {
        if let Some((_, segment, is_lost)) = on_their_way.pop_front_if(|(at, ..)| *at <= now) {
            _ = if is_lost { to_send.insert(segment) } else { unacknowledged.remove(&segment) };
        } else if let Some(&segment) = to_send.range(..oldest + usize::from(card.window)).next() {
            to_send.remove(&segment);
            let pdu_len = HEADER_LEN + payload.min(len - segment * payload);
            let at_modem = path.send_down(&timing, pdu_len, 0, now).expect("nothing is lost");
            done_at = path.receive(&timing, at_modem).expect("nothing is lost");
            let ack = path.send_up(&timing, HEADER_LEN, done_at).expect("nothing is lost");
            on_their_way.push_back((ack.arrival, segment, rng.f64() < bearer.loss));
            now = now + pace;
        } else {
            now = on_their_way.front().expect("the window is at least 1").0;
        }
    }
    done_at - Instant::ZERO
}

/// A slow radio spaces datagrams by itself. On a fast one, jitter may bunch them, and the modem has to
/// hold the bunch.
fn safe_pace(bearer: &Bearer, pdu_len: usize) -> Duration {
    if air_time(pdu_len, bearer.downlink_rate) >= bearer.fetch_time {
        return Duration::ZERO;
    }
    let bunched = (bearer.fetch_time + bearer.jitter / 2) / bearer.modem_buffer.max(1).into();
    bunched.max(bearer.fetch_time)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_slowest_of_link_window_and_modem_sets_the_time() {
        // Ten segments, each 1,052 bytes on the air, with 300 ms each way and 100 ms to fetch.
        let millis = |rate, window| {
            let mut bearer = Bearer::named("2g").unwrap();
            (bearer.downlink_rate, bearer.uplink_rate) = (rate, u64::MAX);
            (bearer.loss, bearer.jitter) = (0.0, Duration::ZERO);
            ideal_download(&bearer, &Card { window, ..Card::default() }, 10_060, 1).as_millis()
        };
        assert_eq!(millis(8416, 10), 300 + 10 * 1000 + 100);
        assert_eq!(millis(u64::MAX, 1), 9 * 700 + 400);
        assert_eq!(millis(u64::MAX, 10), 300 + 10 * 100);
    }
}
