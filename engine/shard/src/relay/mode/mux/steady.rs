//! The short way for the commonest turn of a flow: SDUs cross, and nothing else happens.

use std::hint::cold_path;

use tpgate_relay::mux::{Flags, Header};
use tpgate_transport::{Event, Flow};

use super::data;
use super::input::is_on;
use super::output::{Writer, is_credit_due};
use crate::env::Stage;
use crate::flow::FlowId;
use crate::relay::Relay;
use crate::relay::upstream::Phase;
use crate::session::{Binding, FlowMut, QUEUED_UNIT};
use crate::tcp::Sockets;

/// A DATA frame that has arrived in full and holds an ordinary SDU. A listener takes a run of these in
/// one call, in which it knows its protocol.
pub(crate) struct WholeSdu<'a> {
    pub(crate) flow: FlowId,
    bytes: &'a [u8],
    confirms: bool,
}

impl<'a> WholeSdu<'a> {
    /// The first of `frames` if it is such a frame, and the bytes after it.
    #[inline(always)]
    pub(crate) fn first_of(frames: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (header, rest) = frames.split_first_chunk()?;
        let header = Header::parse(header).ok().filter(Header::is_data)?;
        let (flags, (bytes, rest)) = (Flags::of(&header), rest.split_at_checked(header.len)?);
        let sdu = Self { flow: FlowId(header.flow), bytes, confirms: flags.has(Flags::CONFIRMS) };
        (!flags.has(Flags::MORE) && !flags.has(Flags::EXPEDITED)).then_some((sdu, rest))
    }

    /// Queues the SDU, which came on stream `link`. If anything is amiss it changes nothing and returns
    /// false, and the link's reader deals with the frame.
    #[inline(always)]
    pub(crate) fn send(
        &self,
        link: usize,
        flow: &mut FlowMut<impl Flow>,
        binding: &mut Binding,
    ) -> bool {
        let (is_on_link, len) = (is_on(binding, link), self.bytes.len());
        let Binding::Channel(channel) = binding else { return false };
        let is_sent = is_on_link
            && flow.session.is_sending()
            && len <= channel.credit as usize
            && len <= flow.transport.max_sdu()
            && flow.transport.send(self.bytes, flow.buffers).is_ok();
        if is_sent {
            data::note_taken(len, channel, flow);
            if self.confirms {
                flow.transport.confirm(1);
            }
        }
        is_sent
    }
}

impl Relay {
    /// Does the first steps of [`serve`](crate::relay::RelayMut::serve) for a flow whose transport is
    /// [steady](tpgate_transport::Protocol::is_steady). Returns true if the others would do nothing.
    /// Otherwise `serve` has to follow, and goes on from wherever this has stopped.
    #[inline(always)]
    pub(crate) fn serve_steady(
        &mut self,
        flow: &mut FlowMut<impl Flow>,
        binding: &mut Binding,
        sockets: &mut Sockets,
    ) -> bool {
        let Binding::Channel(channel) = binding else {
            cold_path();
            return false;
        };
        let id = channel.stream as usize;
        let stream = &mut self.streams[id];
        if !flow.session.is_sending()
            || flow.session.is_charged()
            || !channel.is_open_sent()
            || stream.phase != Phase::Up
            || flow.env.stage >= Stage::Draining
        {
            cold_path();
            return false;
        }
        if let Some(Event::Acknowledged { sdus, bytes }) = flow.transport.poll_event() {
            flow.note_acknowledged(sdus, bytes);
            channel.acknowledge(sdus, bytes);
        }
        if channel.receipt_due
            || flow.next_sdu().is_some()
            || is_credit_due(channel, flow.transport)
        {
            if !stream.takes_output() {
                cold_path();
                return false;
            }
            self.schedule.mark_dirty(id, stream);
            let link = &mut self.users.mux.links[stream.user_key as usize];
            let mut writer = Writer { link, stream, outbox: &mut sockets.outbox, channel, flow };
            writer.write_acknowledgements();
            if !writer.write_sdus() || !stream.takes_output() || flow.next_sdu().is_some() {
                cold_path();
                return false;
            }
        }
        channel.unacknowledged() < QUEUED_UNIT
    }
}
