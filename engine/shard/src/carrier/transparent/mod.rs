//! Packets that the kernel has diverted from the host's forwarding to a TUN device.
//!
//! The kernel offers every SYN, and otherwise only the packets of the connections that are claimed
//! here. A SYN that is not taken goes on through the other side's device, and nothing more of that
//! connection is seen.

mod passed;
pub(crate) mod syn;

use tpgate_io::{Claim, Datagram, NextHop, Path, SocketId};
use tpgate_transport::scps::{Connection, Name};
use tpgate_transport::{Cause, DropReason, Flow, FlowName, Instant, Protocol, Refusal, Stranger};

use crate::env::Env;
use crate::flow::{FlowId, FlowKey, Origin};
use crate::listener::{Arrival, Endpoint, PacketCarrier, ReturnPath, Turn};
use crate::report::{ListenerReport, ProtocolCounter};
use crate::settings::TransparentSettings;
use crate::tcp::Sockets;
use passed::Passed;
use syn::Syn;

pub(super) struct Transparent {
    listener: usize,
    /// Each flow's claim, by its slot.
    claims: Vec<Option<Claim>>,
    passed: Passed,
    /// The SYNs that went on because of a rule or their headers.
    excluded: u64,
    failed_claims: u64,
    asymmetric: u64,
}

impl Transparent {
    pub(super) fn new(listener: usize) -> Self {
        Self {
            listener,
            claims: Vec::new(),
            passed: Passed::new(),
            excluded: 0,
            failed_claims: 0,
            asymmetric: 0,
        }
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
            *claim = claims.claim(*side, peer, local).ok();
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
                help: "SYNs that a transparent listener passed on because of a rule or their headers",
                value: self.excluded,
            },
            ProtocolCounter {
                name: "failed_claims",
                help: "Times that the kernel had no memory to divert a connection",
                value: self.failed_claims,
            },
            ProtocolCounter {
                name: "asymmetric_routes",
                help: "Connections that were given up because the server's answer went another way",
                value: self.asymmetric,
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
        let syn = Syn::parse(bytes);
        let packet = match self.parse(bytes, intact[0], path, turn.env) {
            // Its host may well accept options that we cannot read.
            Err(DropReason::Malformed) if syn.is_some_and(|syn| !syn.is_answer) => {
                self.carrier.excluded += 1;
                return self.pass_on(datagram, turn);
            }
            packet => packet?,
        };
        let key = &FlowKey::new(path, Connection::name(&packet));
        let arrival = Arrival { packet, bytes, key, path, connection: 0 };
        if let Some(slot) = self.find_flow(&arrival, turn.env) {
            // The server answers a new connection that was passed on, while our flow of the last one with
            // these ports is still in TIME-WAIT.
            if syn.is_some_and(|syn| syn.is_answer) && self.has_ended(slot) {
                self.carrier
                    .claims
                    .get(slot as usize)
                    .into_iter()
                    .flatten()
                    .for_each(Claim::release);
                return self.pass_on(datagram, turn);
            }
            let outcome = self.deliver(&arrival, slot, turn);
            // A client that resets before our answer, with a number that is not its own, has had the
            // server's answer to our SYN by another route. The reset frees the server for its next SYN.
            if outcome.is_err() && syn::is_reset(bytes) && self.withdraw(slot, turn.buffers) {
                self.carrier.asymmetric += 1;
                self.carrier.passed.insert(key.name(), None);
                return self.pass_on(datagram, turn);
            }
            return outcome;
        }
        if let Some(shard) = self.flows.other_shard(key) {
            self.counters.strays += 1;
            return turn.env.group.forward(shard, datagram, NextHop::UNKNOWN);
        }
        // Any other packet was diverted just before its flow ended.
        let syn = syn.filter(|syn| !syn.is_answer).ok_or(DropReason::NoFlow)?;
        match self.take_syn(&arrival, syn, turn.env) {
            Ok(true) => return Ok(()),
            Ok(false) => {}
            Err(refusal) => self.counters.refusals.count(refusal),
        }
        self.carrier.passed.insert(key.name(), Some(syn.sequence));
        self.pass_on(datagram, turn)
    }

    /// Puts a packet back on its way, through the other side's device.
    fn pass_on(&self, datagram: &Datagram, turn: &mut Turn) -> Result<(), DropReason> {
        let other = turn.env.listeners[self.number].other_side(self.number);
        let socket = SocketId(other.ok_or(DropReason::NoFlow)? as u16);
        turn.sockets.outbox.datagram(socket, &datagram.path, |out| out.extend(datagram.bytes));
        Ok(())
    }

    /// Returns whether the connection is one to accelerate.
    fn take_syn(
        &mut self,
        arrival: &Arrival<Connection>,
        syn: Syn,
        env: &Env,
    ) -> Result<bool, Refusal> {
        let (name, listener) = (arrival.key.name(), &env.listeners[self.number]);
        let Some(settings) = &listener.transparent else { return Ok(false) };
        match Connection::stranger(&arrival.packet) {
            Stranger::Opens => {}
            Stranger::Refused(refusal) => return Err(refusal),
            _ => return Ok(false),
        }
        let (client, server) =
            Origin::new::<Connection>(FlowId(0), arrival.path, name, listener).addresses();
        let Some(precedence) = settings.precedence(client, server).filter(|_| syn.may_split) else {
            self.carrier.excluded += 1;
            return Ok(false);
        };
        if self.carrier.passed.contains(name, syn.sequence) {
            return Ok(false);
        }
        if settings.claims.as_ref().is_some_and(|claims| !claims.takes_more()) {
            return Err(Refusal::Full);
        }
        self.intercept(arrival, settings.backend, env)?.raise_precedence(precedence);
        Ok(true)
    }
}
