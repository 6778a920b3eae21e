//! The short way for the commonest turn of a flow: SDUs cross, and nothing else happens.

use tpgate_transport::{Event, Flow};

use super::output::{Writer, is_credit_due};
use crate::env::Stage;
use crate::relay::Relay;
use crate::relay::upstream::Phase;
use crate::session::{Binding, FlowMut, QUEUED_UNIT};
use crate::tcp::Sockets;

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
        let Binding::Channel(channel) = binding else { return false };
        let id = channel.stream as usize;
        let stream = &mut self.streams[id];
        if !flow.session.is_sending()
            || flow.session.is_charged()
            || !channel.is_open_sent()
            || stream.phase != Phase::Up
            || flow.env.stage >= Stage::Draining
        {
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
                return false;
            }
            self.schedule.mark_dirty(id, stream);
            let link = &mut self.users.mux.links[stream.user_key as usize];
            let mut writer = Writer { link, stream, outbox: &mut sockets.outbox, channel, flow };
            writer.write_acknowledgements();
            if !writer.write_sdus() || !stream.takes_output() || flow.next_sdu().is_some() {
                return false;
            }
        }
        channel.unacknowledged() < QUEUED_UNIT
    }
}
