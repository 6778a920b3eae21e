//! Packets that the kernel has diverted from the host's forwarding to a TUN device.
//!
//! The kernel offers every SYN, and otherwise only the packets of the connections that are claimed
//! here. A SYN that is not taken goes on through the other side's device, and nothing more of that
//! connection is seen.

mod syn;

use tpgate_io::{Claim, Datagram, NextHop, Path, SocketId};
use tpgate_transport::scps::{Connection, Name};
use tpgate_transport::{Cause, DropReason, Flow, FlowName, Instant, Protocol, Refusal, Stranger};

use crate::env::Env;
use crate::flow::{FlowId, FlowKey, Origin};
use crate::listener::{Arrival, Endpoint, PacketCarrier, ReturnPath, Turn};
use crate::report::{ListenerReport, ProtocolCounter};
use crate::settings::TransparentSettings;
use crate::tcp::Sockets;

pub(super) struct Transparent {
    listener: usize,
    /// Each flow's claim, by its slot.
    claims: Vec<Option<Claim>>,
    /// The SYNs that went on because of a rule or a signature.
    excluded: u64,
    failed_claims: u64,
}

impl Transparent {
    pub(super) fn new(listener: usize) -> Self {
        Self { listener, claims: Vec::new(), excluded: 0, failed_claims: 0 }
    }
}

impl PacketCarrier<Connection> for Transparent {
    const IS_STREAM: bool = false;

    fn receive(
        endpoint: &mut Endpoint<Connection, Self>,
        batch: &[Datagram],
        _: &[NextHop],
        turn: &mut Turn,
    ) {
        for datagram in batch {
            if let Err(reason) = endpoint.receive_diverted(datagram, turn) {
                endpoint.counters.drops.count(reason);
            }
        }
    }

    fn send(
        &mut self,
        to: &ReturnPath,
        sockets: &mut Sockets,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> usize {
        sockets.outbox.datagram(SocketId(self.listener as u16), to.path, write)
    }

    fn locate(&self, _slot: u32, _: &mut Connection, _: &mut Path) -> Option<u32> {
        Some(0)
    }

    fn dial_key(&self, _: &Path, name: Name) -> FlowKey<Name> {
        FlowKey::new(&Path::DEVICE, name)
    }

    fn dial(&mut self, _: Path, _: Instant) -> u32 {
        0
    }

    /// Claims a new flow's connection. Its first packet leaves only in the next turn, so no answer
    /// can come before the claim.
    fn served(&mut self, slot: u32, flow: &mut Connection, key: &FlowKey<Name>, env: &Env) -> bool {
        if self.claims.len() <= slot as usize {
            self.claims.resize_with(slot as usize + 1, || None);
        }
        if let claim @ None = &mut self.claims[slot as usize]
            && let Some(TransparentSettings { side, claims: Some(claims), .. }) =
                &env.listeners[self.listener].transparent
            && let Some((local, peer)) = key.name().addresses()
        {
            let ports = key.name().ports();
            let (peer, local) = ((peer, ports.peer).into(), (local, ports.local).into());
            *claim = claims.claim(*side, peer, local, slot).ok();
            if claim.is_none() {
                self.failed_claims += 1;
                flow.close(Cause::Unavailable);
            }
        }
        true
    }

    fn removed(&mut self, slot: u32, _: Instant) {
        self.claims.get_mut(slot as usize).map(Option::take);
    }

    fn report(&self, report: &mut ListenerReport) {
        report.protocol.extend([
            ProtocolCounter {
                name: "excluded_syns",
                help: "SYNs that a transparent listener passed on because of a rule or a signature",
                value: self.excluded,
            },
            ProtocolCounter {
                name: "failed_claims",
                help: "Times that the kernel had no memory to divert a connection",
                value: self.failed_claims,
            },
        ]);
    }
}

impl Endpoint<Connection, Transparent> {
    fn receive_diverted(&mut self, datagram: &Datagram, turn: &mut Turn) -> Result<(), DropReason> {
        let (bytes, path, mut intact) = (datagram.bytes, &datagram.path, [datagram.verified]);
        if !datagram.verified {
            Connection::verify(&[bytes], &mut intact);
        }
        let packet = self.parse(bytes, intact[0], path, turn.env)?;
        let key = &FlowKey::new(path, Connection::name(&packet));
        let arrival = Arrival { packet, bytes, key, path, connection: 0 };
        if let Some(slot) = self.find_flow(&arrival, turn.env) {
            return self.deliver(&arrival, slot, turn);
        }
        if let Some(shard) = self.flows.other_shard(key) {
            self.counters.strays += 1;
            return turn.env.group.forward(shard, datagram, NextHop::UNKNOWN);
        }
        let settings = &turn.env.listeners[self.number];
        let transparent = settings.transparent.as_ref().ok_or(DropReason::NoFlow)?;
        let outcome = match Connection::stranger(&arrival.packet) {
            Stranger::Opens => self.take_syn(&arrival, transparent, turn.env),
            Stranger::Refused(refusal) => Err(refusal),
            // The packet was diverted just before its flow ended.
            _ => return Err(DropReason::NoFlow),
        };
        match outcome {
            Ok(true) => return Ok(()),
            Ok(false) => self.carrier.excluded += 1,
            Err(refusal) => self.counters.refusals.count(refusal),
        }
        let other = settings.other_side(self.number).ok_or(DropReason::NoFlow)?;
        turn.sockets.outbox.datagram(SocketId(other as u16), path, |out| out.extend(bytes));
        Ok(())
    }

    /// Returns whether the connection is one to accelerate.
    fn take_syn(
        &mut self,
        arrival: &Arrival<Connection>,
        settings: &TransparentSettings,
        env: &Env,
    ) -> Result<bool, Refusal> {
        let (name, listener) = (arrival.key.name(), &env.listeners[self.number]);
        let (client, server) =
            Origin::new::<Connection>(FlowId(0), arrival.path, name, listener).addresses();
        let precedence = settings.precedence(client, server);
        let Some(precedence) = precedence.filter(|_| !syn::is_signed(arrival.bytes)) else {
            return Ok(false);
        };
        if settings.claims.as_ref().is_some_and(|claims| !claims.has_room()) {
            return Err(Refusal::Full);
        }
        self.intercept(arrival, settings.backend, env)?.raise_precedence(precedence);
        Ok(true)
    }
}
