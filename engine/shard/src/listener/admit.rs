//! Packets without a flow: which of them begin one, within the limits, and what the others are told.

use std::time::Duration;

use tpgate_io::Datagram;
use tpgate_transport::{DropReason, FlowName, Identity, Protocol, Refusal, Stranger};

use super::endpoint::{Endpoint, PacketCarrier, ReturnPath, Turn};
use super::receive::Arrival;
use crate::env::{Env, Stage};
use crate::session::{Binding, Initiator, Session};
use crate::settings::MAX_FLOWS;

/// Cookies are accepted only for this long after the last was sent, so most of the time none can be
/// guessed.
const COOKIE_LIFETIME: Duration = Duration::from_secs(120);

impl<P: Protocol, C: PacketCarrier<P>> Endpoint<P, C> {
    /// Opens a flow for a packet that has none, or answers or drops the packet.
    #[inline(never)]
    pub(crate) fn admit(
        &mut self,
        arrival: &Arrival<P>,
        turn: &mut Turn,
    ) -> Result<(), DropReason> {
        let (packet, env) = (&arrival.packet, turn.env);
        let capture = arrival.capture(self.number, P::identity_of(packet), env);
        let connection = Some(arrival.connection);
        let sender = ReturnPath { path: arrival.path, slot: None, connection, capture };
        let origin = arrival.origin(self.number, env);
        let admission = match P::stranger(packet) {
            // Established flows come first. Silence costs least, and the peer will ask again.
            _ if self.is_overloaded => return Err(DropReason::Overloaded),
            _ if !origin.listener.admits(origin.source()) => return Err(DropReason::Denied),
            Stranger::Opens => self.open(arrival, &sender, turn),
            Stranger::Refused(refusal) => Err(refusal),
            Stranger::Mistaken if self.redeem_cookie(arrival, turn).is_some() => Ok(()),
            Stranger::Mistaken => {
                self.answer(&sender, turn, |out| P::disown(packet, out));
                return Err(DropReason::NoFlow);
            }
            _ => return Err(DropReason::NoFlow),
        };
        if let Err(refusal) = admission {
            self.counters.refusals.count(refusal);
            self.answer(&sender, turn, |out| P::refuse(packet, refusal, out));
        }
        Ok(())
    }

    /// After an upgrade, passes a packet without a flow to the next process instead of admitting it.
    #[cold]
    pub(crate) fn hand_over(
        &mut self,
        datagram: &Datagram,
        arrival: &Arrival<P>,
        turn: &mut Turn,
    ) -> Result<(), DropReason> {
        let free = self.offer_references(arrival, turn.upgrade.free_references);
        self.displace(arrival.key);
        self.counters.handed_over += 1;
        let is_queued = turn.upgrade.pass_on(datagram, free, &mut turn.sockets.outbox);
        is_queued.then_some(()).ok_or(DropReason::ShardBusy)
    }

    /// Answers a peer that has no flow. On a stream no rate limit applies, since the address is
    /// genuine and the peer will not ask again.
    pub(crate) fn answer(
        &mut self,
        to: &ReturnPath,
        turn: &mut Turn,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        let Env { limits, group, now, .. } = turn.env;
        if C::IS_STREAM
            || self.stranger_replies.allows_share(limits.stranger_replies, group.shards(), *now)
        {
            to.send(&mut self.carrier, &mut self.counters, turn.sockets, write);
        } else {
            self.counters.replies_withheld += 1;
        }
    }

    fn open(
        &mut self,
        arrival: &Arrival<P>,
        sender: &ReturnPath,
        turn: &mut Turn,
    ) -> Result<(), Refusal> {
        let (packet, env) = (&arrival.packet, turn.env);
        let binding = self.route(arrival, turn)?;
        if let Err(refusal) = self.check_half_open(env) {
            if self.offer_cookie(arrival, sender, turn) {
                return Ok(());
            }
            self.evict(turn.buffers, env).ok_or(refusal)?;
        }
        let key =
            self.new_key(arrival, turn.upgrade.free_references).ok_or(Refusal::NoReference)?;
        let mut session = self.claim_session(arrival, env)?;
        session.bytes_in = (arrival.bytes.len() + self.carrier.overhead(arrival.path)) as u64;
        let mut flow =
            P::accept(self.protocol.clone(), packet, self.entropy.for_flow(&key), env.now);
        if let Err(reason) = flow.accept_data(packet, env.now, turn.buffers) {
            self.counters.drops.count(reason);
        }
        self.displace(&key);
        let id = self.flows.insert(key, flow, session, binding);
        self.carrier.admitted(id.slot(), env.now);
        self.register_reference(id.slot(), key.name().ports().local, arrival, env.now);
        self.note_handshake(id, env);
        Ok(())
    }

    /// Sends a SYN cookie, and returns whether the protocol had one. Cookies are not rate-limited, or a
    /// flood would still keep honest peers out.
    fn offer_cookie(&mut self, arrival: &Arrival<P>, to: &ReturnPath, turn: &mut Turn) -> bool {
        let (secret, now) = (self.entropy.cookie_secret(arrival.key), turn.env.now);
        let is_sent = to.send(&mut self.carrier, &mut self.counters, turn.sockets, |out| {
            P::offer_cookie(&self.protocol, &arrival.packet, secret, now, out);
        });
        if is_sent {
            self.displace(arrival.key);
            self.cookies_valid_until = now + COOKIE_LIFETIME;
            self.counters.cookies_sent += 1;
        }
        is_sent
    }

    /// Opens a flow if the packet returns a valid cookie.
    fn redeem_cookie(&mut self, arrival: &Arrival<P>, turn: &mut Turn) -> Option<()> {
        let (packet, now) = (&arrival.packet, turn.env.now);
        let secret =
            (now < self.cookies_valid_until).then(|| self.entropy.cookie_secret(arrival.key))?;
        let mut flow = P::redeem_cookie(&self.protocol, packet, secret, now)?;
        let binding = self.route(arrival, turn).ok()?;
        let session = self.claim_session(arrival, turn.env).ok()?;
        self.counters.cookies_accepted += 1;
        if let Err(reason) = flow.handle_packet(packet, now, turn.buffers) {
            self.counters.drops.count(reason);
        }
        self.displace(arrival.key);
        let id = self.flows.insert(*arrival.key, flow, session, binding);
        self.carrier.admitted(id.slot(), now);
        Some(())
    }

    /// Chooses the backend for a new flow.
    fn route(
        &self,
        arrival: &Arrival<P>,
        Turn { env, relay, .. }: &Turn,
    ) -> Result<Binding, Refusal> {
        let (settings, packet) = (&env.listeners[self.number], &arrival.packet);
        let (port, identity) =
            (arrival.key.name().ports().local, Identity::from(P::identity_of(packet)));
        // An upgraded process still serves requests on TCP connections that it had accepted.
        match settings.backend_for(port, P::service_of(packet), &identity) {
            _ if settings.retired => Err(Refusal::Draining),
            None => Err(Refusal::PortNotServed),
            _ if env.stage >= Stage::Draining => Err(Refusal::Draining),
            Some(backend) if !relay.is_up(backend) => Err(Refusal::NoBackend),
            Some(backend) => Ok(relay.first_binding(backend)),
        }
    }

    /// Counts a new flow against the limits of its source and of the gateway.
    pub(super) fn claim_session(
        &mut self,
        arrival: &Arrival<P>,
        env: &Env,
    ) -> Result<Session, Refusal> {
        let source = arrival.origin(self.number, env).source();
        let is_limited = !env.limits.exempt.iter().any(|network| network.contains(&source));
        if is_limited {
            env.group.sources.claim(source, &env.limits, env.now)?;
        }
        let is_allowed = env.group.new_flows.allows(env.limits.new_flows, env.now);
        let claim = if is_allowed { self.claim_flow(env) } else { Err(Refusal::RateExceeded) };
        if claim.is_err() && is_limited {
            env.group.sources.release(source);
        }
        let initiator = if is_limited { Initiator::Peer } else { Initiator::ExemptPeer };
        claim.map(|()| Session::new(initiator, env.now))
    }

    pub(super) fn claim_flow(&mut self, env: &Env) -> Result<(), Refusal> {
        let has_room = env.group.claim_flow(env.limits.max_flows.min(MAX_FLOWS));
        has_room.then(|| self.counters.half_open += 1).ok_or(Refusal::Full)
    }
}
