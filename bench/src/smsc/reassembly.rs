//! What a phone does with a message: it joins the parts of a command packet for its card.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use tpgate_ota::smpp::{Message, tag};
use tpgate_ota::sms::{self, Segment, UserData};

/// Of all incomplete messages.
const MAX_BYTES: usize = 64 << 20;
/// The memory that a part takes beside its bytes.
const OVERHEAD: usize = 512;
/// How long a message may stay incomplete.
const LIFETIME: Duration = Duration::from_secs(300);

/// Why a message gives its card nothing, by the name under which that is counted.
type Event = &'static str;
const NOT_FOR_THE_CARD: Event = "sms_not_for_the_card";

#[derive(Debug)]
struct Partial {
    since: Instant,
    total: u8,
    is_command: bool,
    parts: BTreeMap<u8, Vec<u8>>,
}

impl Partial {
    fn cost(&self) -> usize {
        self.parts.values().map(|part| part.len() + OVERHEAD).sum()
    }
}

#[derive(Debug, Default)]
pub(super) struct Reassembly {
    /// By card and reference.
    partial: HashMap<(u32, u16), Partial>,
    bytes: usize,
}

impl Reassembly {
    /// Returns the command packet once it is whole.
    pub(super) fn add(
        &mut self,
        card: u32,
        message: &Message,
        now: Instant,
    ) -> Result<Option<Vec<u8>>, Event> {
        let (is_command, segment, body) = read(message).ok_or(NOT_FOR_THE_CARD)?;
        let Some(Segment { reference, total, number }) = segment else {
            return is_command.then(|| Some(body.to_vec())).ok_or(NOT_FOR_THE_CARD);
        };
        if !(1..=total).contains(&number) {
            return Err(NOT_FOR_THE_CARD);
        }
        if self.bytes + body.len() + OVERHEAD > MAX_BYTES {
            return Err("sms_part_dropped");
        }
        let fresh = || Partial { since: now, total, is_command: false, parts: BTreeMap::new() };
        let earlier = self.partial.remove(&(card, reference));
        self.bytes -= earlier.as_ref().map_or(0, Partial::cost);
        let mut partial = earlier.filter(|it| it.total == total).unwrap_or_else(fresh);
        partial.is_command |= is_command;
        partial.parts.insert(number, body.to_vec());
        if partial.parts.len() < total.into() {
            self.bytes += partial.cost();
            self.partial.insert((card, reference), partial);
            return Ok(None);
        }
        let packet = partial.parts.into_values().flatten().collect();
        partial.is_command.then_some(Some(packet)).ok_or(NOT_FOR_THE_CARD)
    }

    /// Forgets the messages that have been incomplete for too long, and returns their number.
    pub(super) fn expire(&mut self, now: Instant) -> u64 {
        let expired = self.partial.extract_if(|_, partial| now - partial.since >= LIFETIME);
        expired.map(|(_, partial)| self.bytes -= partial.cost()).fold(0, |count, ()| count + 1)
    }
}

/// Whether the message starts a command packet, its place in a longer message, and its part of the packet.
fn read(message: &Message) -> Option<(bool, Option<Segment>, &[u8])> {
    let coding = message.data_coding;
    let is_binary = coding == 2 || coding & 0xF4 == 0xF4 || coding & 0xEC == 0x04;
    if message.protocol_id != sms::DATA_DOWNLOAD || !is_binary {
        return None;
    }
    // Where optional parameters number the parts, only the first has a header.
    let segment = segment_in_options(message);
    if segment.is_some_and(|segment| segment.number > 1) {
        return Some((false, segment, message.user_data()));
    }
    let has_header = message.esm_class & Message::HAS_HEADER != 0;
    let data = UserData::parse(message.user_data()).ok().filter(|_| has_header)?;
    Some((data.marker == Some(sms::COMMAND), segment.or(data.segment), data.body))
}

fn segment_in_options(message: &Message) -> Option<Segment> {
    Some(Segment {
        reference: u16::from_be_bytes(message.option(tag::SAR_MSG_REF_NUM)?.try_into().ok()?),
        total: *message.option(tag::SAR_TOTAL_SEGMENTS)?.first()?,
        number: *message.option(tag::SAR_SEGMENT_SEQNUM)?.first()?,
    })
}
