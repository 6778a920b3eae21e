//! The client's side of the handshake: it brings one region, with all the rings and their buffers.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Instant;

use super::control::Control;
use super::message::{ETHERNET, Message, RingPlace, VERSION};
use super::region::{self, Interrupt, Region};
use super::ring::{BUFFER_LEN, Ring, Role};
use super::{Connection, HANDSHAKE_TIMEOUT, violation};

/// The default of DPDK and VPP.
const LOG2_RING_LEN: u8 = 10;
/// In each direction. It keeps the region far below the 4 GiB that an offset can reach.
const MAX_RINGS: usize = 256;
/// A region of up to this size is brought in at once. It is what 64 pairs of rings have.
const MAX_RESIDENT_LEN: usize = 260 << 20;

/// Brings `pairs` rings for each direction, or as many as the server takes.
pub(super) fn handshake(control: &Control, pairs: usize) -> io::Result<Connection> {
    let deadline = Instant::now() + HANDSHAKE_TIMEOUT;
    let out_of_turn = || violation("a message is out of turn");
    let ask = |message: &Message, fd: Option<BorrowedFd<'_>>, answer: Message| {
        control.send(message, fd)?;
        (control.receive(deadline)?.0 == answer).then_some(()).ok_or_else(out_of_turn)
    };
    let Message::Hello { versions: [oldest, newest], max_rings, max_log2_len, .. } =
        control.receive(deadline)?.0
    else {
        return Err(out_of_turn());
    };
    if !(oldest..=newest).contains(&VERSION) {
        return Err(violation("it takes memif 2.0"));
    }
    let name = "tpgate".into();
    ask(
        &Message::Init { version: VERSION, interface: 0, mode: ETHERNET, name },
        None,
        Message::Ack,
    )?;

    let pairs = max_rings
        .map(|max| usize::from(max) + 1)
        .into_iter()
        .fold(pairs.min(MAX_RINGS), usize::min);
    let log2_len = LOG2_RING_LEN.min(max_log2_len);
    let (ring_size, buffers_size) = (Ring::size(1 << log2_len), BUFFER_LEN << log2_len);
    let buffers_start = (2 * pairs * ring_size).next_multiple_of(BUFFER_LEN);
    let len = buffers_start + 2 * pairs * buffers_size;
    let file = region::create_file(len)?;
    let regions: Arc<[Region]> = Arc::new([Region::map(&file, len)?]);
    if len <= MAX_RESIDENT_LEN {
        regions[0].use_huge_pages();
    }
    ask(&Message::AddRegion { index: 0, len: len as u64 }, Some(file.as_fd()), Message::Ack)?;

    let add_ring = |number: usize| {
        let (to_server, index) = (number < pairs, (number % pairs) as u16);
        let place = RingPlace { region: 0, offset: (number * ring_size) as u32, log2_len };
        let role = if to_server { Role::ClientSending } else { Role::ClientReceiving };
        let ring = Ring::new(regions.clone(), place, role, Arc::new(Interrupt::new()?))?;
        ring.lay_out(buffers_start + number * buffers_size);
        let message = Message::AddRing { to_server, index, place, private_header_len: 0 };
        ask(&message, Some(ring.interrupt.as_fd()), Message::Ack).map(|()| ring)
    };
    let mut sending = (0..2 * pairs).map(add_ring).collect::<io::Result<Vec<_>>>()?;
    let mut receiving = sending.split_off(pairs);
    ask(&Message::Connect, None, Message::Connected)?;
    // A server may reset the indexes until it has answered, so the buffers are offered only now.
    receiving.iter_mut().for_each(Ring::publish);
    Ok(Connection { peer: String::new(), sending, receiving })
}
