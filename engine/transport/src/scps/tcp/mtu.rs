//! The largest segment that the path carries: by ICMP (RFC 1191, RFC 8201), and where no ICMP error
//! gets through, by trying (RFC 4821).

use std::time::Duration;

use super::Tcp;
use super::scoreboard::Entry;
use crate::Instant;
use crate::scps::counters::Counter;
use crate::scps::sharing::BlackHole;
use crate::scps::wire::{ip, tcp};

/// What every path carries, so an error that claims less is not believed beyond it.
const MIN_MTU_V4: u32 = 576;
const MIN_MTU_V6: u32 = 1280;
/// After this many transmissions of one segment, segments shrink to this MTU (RFC 4821 7.7).
const FALLBACKS: [(u8, u32); 2] = [(7, MIN_MTU_V4), (4, MIN_MTU_V6)];
/// Lost probes of one size that show it to be too big, and not just unlucky.
const MAX_FAILURES: u8 = 3;
/// A search ends within this many bytes of the limit,
const PRECISION: u16 = 8;
/// and starts anew after this time (RFC 4821 7.3).
const SEARCH_INTERVAL: Duration = Duration::from_secs(600);

/// The way back up from a fallback. Sizes are those of a segment's data.
#[derive(Debug)]
pub(super) struct Search {
    /// What the peer and ICMP allow. It is tried first, since an outage looks like a black hole.
    ceiling: u16,
    too_big: Option<u16>,
    /// The probe in flight.
    probe: Option<(u64, u64)>,
    failures: u8,
    starts_at: Instant,
}

impl Tcp {
    /// What a full packet has beside its data.
    pub(super) fn headers_len(&self) -> usize {
        ip::header_len(self.name.local) + tcp::HEADER_LEN + usize::from(self.agreed.mss)
            - usize::from(self.full_segment(self.connection_id.is_some()))
    }

    fn segment_len_for(&self, mtu: u32) -> u16 {
        let mtu = mtu.max(if self.name.local.is_ipv4() { MIN_MTU_V4 } else { MIN_MTU_V6 });
        let mss = mtu - (ip::header_len(self.name.local) + tcp::HEADER_LEN) as u32;
        let full = self.full_segment(self.connection_id.is_some());
        full - u32::from(self.agreed.mss).saturating_sub(mss) as u16
    }

    /// After an ICMP error, which is no sign of congestion.
    pub(super) fn lower_mtu(&mut self, mtu: u32) {
        let len = self.segment_len_for(mtu);
        if let Some(search) = &mut self.size_search {
            search.ceiling = search.ceiling.min(len);
        }
        if len < self.segment_len {
            (self.segment_len, self.size_search) = (len, None);
            self.board().into_iter().for_each(|board| board.lose_all());
        }
    }

    fn shrink_segments(&mut self, len: u16, starts_at: Instant) {
        let ceiling = self.size_search.as_ref().map_or(self.segment_len, |search| search.ceiling);
        let search = Search { ceiling, too_big: None, probe: None, failures: 0, starts_at };
        (self.segment_len, self.size_search) = (len, Some(Box::new(search)));
    }

    /// Takes what another flow has found out about the path.
    pub(super) fn adopt_black_hole(&mut self, hole: BlackHole) {
        let len = self.segment_len_for(hole.mtu);
        if len < self.segment_len && self.size_search.is_none() {
            self.shrink_segments(len, hole.probe_at);
        }
    }

    /// Looks at a segment that is to go again. Returns whether segments have shrunk.
    pub(super) fn suspect_black_hole(&mut self, lost: &Entry, now: Instant) -> bool {
        self.note_probe_lost(lost, now);
        let fallback = FALLBACKS.iter().find(|&&(tries, _)| lost.transmissions >= tries);
        let len = fallback.map(|&(_, mtu)| self.segment_len_for(mtu));
        // A closed window drops segments of any size.
        let len = len.filter(|&len| u64::from(len) < lost.end - lost.start && self.peer_window > 0);
        len.map(|len| self.shrink_segments(len, now)).is_some()
    }

    /// The size to try with the next new segment, if one is due.
    pub(super) fn size_to_probe(&self, now: Instant) -> Option<u64> {
        let search = self.size_search.as_ref()?;
        let len = search.too_big.map_or(search.ceiling, |big| self.segment_len.midpoint(big));
        let len = len.min(search.ceiling);
        (search.probe.is_none()
            && now >= search.starts_at
            && self.retries == 0
            && len > self.segment_len)
            .then_some(len.into())
    }

    pub(super) fn note_new_segment(&mut self, start: u64, end: u64) {
        if let Some(search) =
            self.size_search.as_mut().filter(|_| end - start > self.segment_len.into())
        {
            search.probe = Some((start, end));
        }
    }

    /// Its loss says nothing of congestion (RFC 4821 7.5).
    pub(super) fn has_lost_size_probe(&self) -> bool {
        let probe = self.size_search.as_ref().and_then(|search| search.probe);
        probe
            .zip(self.sending.as_ref())
            .is_some_and(|((_, end), sending)| sending.board.is_lost(end))
    }

    fn note_probe_lost(&mut self, lost: &Entry, now: Instant) {
        let Some(search) = &mut self.size_search else { return };
        let Some((start, end)) =
            search.probe.take_if(|(start, end)| (*start..*end).contains(&lost.start))
        else {
            return;
        };
        search.failures += 1;
        if search.failures >= MAX_FAILURES {
            if search.too_big.replace((end - start) as u16).is_none() {
                self.counts.add(Counter::BlackHoles);
            }
            self.narrow_search(now);
        }
    }

    /// The peer has all up to `ack`.
    pub(super) fn note_probe_delivered(&mut self, ack: u64, now: Instant) {
        if let Some(search) = &mut self.size_search
            && let Some((start, end)) = search.probe.take_if(|(_, end)| *end <= ack)
        {
            self.segment_len = ((end - start) as u16).min(search.ceiling);
            self.narrow_search(now);
        }
    }

    fn narrow_search(&mut self, now: Instant) {
        let len = self.segment_len;
        self.size_search.take_if(|search| len >= search.ceiling);
        if let Some(search) = &mut self.size_search {
            search.failures = 0;
            if search.too_big.take_if(|big| big.saturating_sub(len) <= PRECISION).is_some() {
                search.starts_at = now + SEARCH_INTERVAL;
            }
        }
        let mtu = self.headers_len() as u32 + u32::from(len);
        let hole = self.size_search.as_ref().map(|it| BlackHole { mtu, probe_at: it.starts_at });
        self.share().into_iter().for_each(|share| share.set_black_hole(hole));
    }
}
