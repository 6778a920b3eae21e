//! What the two SYNs offer, and what the connection then uses (3.2.3, 3.2.4).

use super::Tcp;
use crate::scps::route::ConnectionId;
use crate::scps::wire::options::{self, OptionList, capability};
use crate::scps::wire::tcp::{self, CWR, ECE, Segment};
use crate::scps::wire::{compressed, ip};
use crate::scps::{Compression, Congestion, Name, RouteSettings, Snack};

/// What a peer takes that says nothing (RFC 9293 3.7.1).
const DEFAULT_MSS_V4: u16 = 536;
const DEFAULT_MSS_V6: u16 = 1220;
/// Room for the longest options and some data.
const MIN_MSS: u16 = 88;
const MAX_WINDOW_SHIFT: u8 = 14;
/// A connection count, padded.
const COUNT_LEN: usize = 8;

/// Before the peer's SYN, what we offer.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Agreed {
    pub(super) mss: u16,
    /// The shifts of the peer's window and of ours.
    pub(super) shifts: Option<(u8, u8)>,
    pub(super) timestamps: bool,
    pub(super) sack: bool,
    pub(super) ecn: bool,
    /// Whether capabilities are exchanged at all.
    pub(super) scps: bool,
    pub(super) snack: bool,
    pub(super) long_snack: bool,
    pub(super) best_effort: bool,
    pub(super) takes_compressed: bool,
    /// The id on the peer's compressed headers, or 0.
    pub(super) peer_id: u8,
    /// The protocol number that their checksums usually cover, and that the last one did.
    pub(super) summed_as: Option<(u8, u8)>,
    /// A second packet has confirmed the usual one.
    pub(super) sum_is_settled: bool,
    pub(super) transactions: bool,
    pub(super) peer_count: u32,
}

pub(super) fn own_mss(link: &RouteSettings, name: &Name) -> u16 {
    link.mtu() - (ip::header_len(name.local) + tcp::HEADER_LEN) as u16
}

pub(super) fn peer_mss(syn: &Segment<'_>, name: &Name) -> u16 {
    syn.options
        .mss
        .unwrap_or(if name.peer.is_ipv4() { DEFAULT_MSS_V4 } else { DEFAULT_MSS_V6 })
        .max(MIN_MSS)
}

pub(super) fn own_shift(link: &RouteSettings) -> u8 {
    (u32::BITS - (link.receive_limit() >> 16).leading_zeros()) as u8
}

impl Tcp {
    pub(super) fn offer(&mut self) {
        let link = self.link();
        self.agreed = Agreed {
            mss: own_mss(link, &self.name),
            shifts: Some((0, own_shift(link))),
            timestamps: link.timestamps,
            sack: link.sack,
            ecn: link.ecn && link.congestion != Congestion::Rate,
            scps: !self.settings.plain,
            snack: link.snack != Snack::Off,
            long_snack: link.snack != Snack::Off,
            best_effort: self.settings.best_effort.is_some(),
            takes_compressed: link.compression != Compression::Off,
            transactions: self.settings.transactions,
            ..Agreed::default()
        };
    }

    pub(super) fn lease_connection_id(&mut self) {
        let first = self.timestamp_offset as u8;
        self.connection_id =
            ConnectionId::lease(&self.route, (self.name.local, self.name.peer), first);
    }

    /// Keeps of our offer what the peer's SYN has too.
    pub(super) fn agree(&mut self, syn: &Segment<'_>) {
        let (agreed, options) = (&mut self.agreed, &syn.options);
        let [bits, id] = options.capabilities.filter(|_| agreed.scps).unwrap_or_default();
        let has = |bit| bits & bit != 0;
        agreed.mss = agreed.mss.min(peer_mss(syn, &self.name));
        agreed.shifts = agreed
            .shifts
            .zip(options.window_scale)
            .map(|((_, ours), theirs)| (theirs.min(MAX_WINDOW_SHIFT), ours));
        agreed.timestamps &= options.timestamp.is_some();
        agreed.sack &= options.sack_permitted;
        // RFC 3168 6.1.1
        agreed.ecn &= syn.has(ECE) && syn.has(CWR) == syn.ack.is_none();
        agreed.scps &= options.capabilities.is_some();
        agreed.snack &= has(capability::SHORT_SNACK);
        agreed.long_snack &= agreed.snack && has(capability::LONG_SNACK);
        agreed.best_effort &= has(capability::BEST_EFFORT);
        // Note 2 of table 3-1: each direction is compressed if its sender gives an id and its
        // receiver sets the bit.
        agreed.peer_id = if agreed.takes_compressed { id } else { 0 };
        agreed.takes_compressed &= id != 0 || has(capability::COMPRESSION);
        if !has(capability::COMPRESSION) {
            self.connection_id = None;
        }
        agreed.transactions &= options.count.is_some()
            && syn.ack.is_none_or(|_| options.count_echo == Some(self.count));
        agreed.peer_count = options.count.unwrap_or(0);
    }

    /// Whether the peer's SYN lets us compress.
    pub(super) fn may_compress_for(&self, syn: &Segment<'_>) -> bool {
        self.agreed.takes_compressed
            && syn.options.capabilities.is_some_and(|[bits, _]| bits & capability::COMPRESSION != 0)
    }

    /// The data of a full segment in one direction, which is also SNACK's unit.
    pub(super) fn full_segment(&self, compressed: bool) -> u16 {
        let (header, timestamps) = match compressed {
            true => (compressed::DATA_HEADER_LEN, compressed::TIMESTAMPS_LEN),
            false => (tcp::HEADER_LEN, options::TIMESTAMPS_LEN),
        };
        let options = usize::from(self.agreed.timestamps) * timestamps
            + usize::from(self.agreed.transactions) * COUNT_LEN;
        self.agreed.mss + tcp::HEADER_LEN as u16 - (header + options) as u16
    }

    /// Returns the flags that go with the options.
    pub(super) fn syn_options(&self, answers: bool, list: &mut OptionList) -> u8 {
        let agreed = &self.agreed;
        list.push(options::MSS, &own_mss(self.link(), &self.name).to_be_bytes());
        if agreed.scps {
            let bits = [
                (agreed.best_effort, capability::BEST_EFFORT),
                (agreed.snack, capability::SHORT_SNACK),
                (agreed.long_snack, capability::LONG_SNACK),
                (agreed.takes_compressed, capability::COMPRESSION),
            ];
            let bits = bits.iter().filter(|(set, _)| *set).fold(0, |bits, (_, bit)| bits | bit);
            list.push(
                options::CAPABILITIES,
                &[bits, self.connection_id.as_ref().map_or(0, |lease| lease.id)],
            );
        }
        if let Some((_, shift)) = agreed.shifts {
            list.push(options::WINDOW_SCALE, &[shift]);
        }
        if agreed.sack {
            list.push(options::SACK_PERMITTED, &[]);
        }
        if agreed.transactions {
            // CC.NEW has the peer forget our last count, which may be of an earlier run.
            list.push(
                if answers || self.opened { options::CC } else { options::CC_NEW },
                &self.count.to_be_bytes(),
            );
            if answers {
                list.push(options::CC_ECHO, &agreed.peer_count.to_be_bytes());
            }
        }
        match (agreed.ecn, answers) {
            (false, _) => 0,
            (true, false) => ECE | CWR,
            (true, true) => ECE,
        }
    }
}
