//! Packets without a flow: which of them begin one, within the limits, and what the others are told.

use std::time::Duration;

use tpgate_transport::{DropReason, FlowName, Identity, Protocol, Refusal, Stranger};

use super::Endpoint;
use super::arrive::Arrival;
use crate::context::{Context, Stage};
use crate::flow_id::FlowId;
use crate::relay::{Relay, Session};
use crate::{CloseReason, Histogram};

/// Cookies are taken only this long after the last was offered, so they can seldom be guessed at.
const COOKIE_SEASON: Duration = Duration::from_secs(120);
/// The longest that a handshake is safe from eviction, which is a round trip to a slow card.
const MAX_EVICTION_AGE: Duration = Duration::from_secs(2);

/// The time within which nine in ten handshakes have completed, which no forger can shorten. Places
/// that were kept for longer would be a flood's, and with less, slow peers would evict each other.
fn eviction_age(completed: &Histogram) -> Duration {
    let (total, mut faster) = (completed.buckets().map(|(_, count)| count).sum::<u64>(), 0);
    let bucket = completed.buckets().find(|(_, count)| {
        faster += count;
        faster * 10 > total * 9
    });
    bucket.and_then(|(bound, _)| bound).unwrap_or(Duration::MAX).min(MAX_EVICTION_AGE)
}

impl<P: Protocol> Endpoint<P> {
    pub(super) fn meet_stranger(
        &mut self,
        arrival: &mut Arrival<'_, P>,
        relay: &Relay,
        cx: &mut Context,
    ) -> Result<(), DropReason> {
        if cx.tap.is_some() {
            self.capture(arrival, &P::identity_of(&arrival.packet).into(), cx);
        }
        let (arrival, packet) = (&*arrival, &arrival.packet);
        let admission = match P::stranger(packet) {
            // Established flows come first. Silence costs least, and the peer will ask again.
            _ if cx.overloaded[self.number] => return Err(DropReason::Overloaded),
            _ if !self.settings.admits(self.origin_of(arrival).source()) => {
                return Err(DropReason::Denied);
            }
            Stranger::Opens => self.accept(arrival, relay, cx),
            Stranger::Refused(refusal) => Err(refusal),
            Stranger::Mistaken if self.redeem_cookie(arrival, relay, cx) => Ok(()),
            Stranger::Mistaken => {
                self.answer_stranger(arrival, cx, |out| P::disown(packet, out));
                return Err(DropReason::NoFlow);
            }
            _ => return Err(DropReason::NoFlow),
        };
        if let Err(refusal) = admission {
            cx.counters[self.number].refusals.count(refusal);
            self.answer_stranger(arrival, cx, |out| P::refuse(packet, refusal, out));
        }
        Ok(())
    }

    /// A TCP connection has shown its address to be its own, and nothing on it is asked twice.
    fn answer_stranger(
        &mut self,
        arrival: &Arrival<'_, P>,
        cx: &mut Context,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        if self.has_networks()
            || self.stranger_replies.allows_share(
                cx.limits.stranger_replies,
                cx.group.shards(),
                cx.now,
            )
        {
            self.networks.send(self.number, &arrival.way, cx, |out, _| write(out));
        } else {
            cx.counters[self.number].replies_withheld += 1;
        }
    }

    fn accept(
        &mut self,
        arrival: &Arrival<'_, P>,
        relay: &Relay,
        cx: &mut Context,
    ) -> Result<(), Refusal> {
        let (packet, mut key) = (&arrival.packet, *arrival.key);
        let backend = self.choose_backend(arrival, relay, cx)?;
        if let Err(refusal) = self.check_handshakes(cx) {
            if self.offer_cookie(arrival, cx) {
                return Ok(());
            }
            self.evict(cx).ok_or(refusal)?;
        }
        if P::IS_ASSIGNED {
            let peer = key.name().ports().peer;
            let key_of = |reference| Self::referenced(arrival.key.path(), reference, peer);
            key = self.pick_reference(key_of, cx).ok_or(Refusal::NoReference)?;
        }
        let mut session = self.claim_session(arrival, backend, cx)?;
        session.note_packet(arrival.bytes.len() + arrival.way.overhead());
        let mut flow = P::accept(self.protocol.clone(), packet, self.entropy_for(&key), cx.now);
        if let Err(reason) = flow.accept_data(packet, cx.now, &mut cx.buffers) {
            cx.counters[self.number].drops.count(reason);
        }
        if let Some(flow) = flow.assigned() {
            flow.set_reference(key.name().ports().local);
        }
        let request =
            flow.alias().filter(|_| P::IS_ASSIGNED).map(|alias| arrival.key.renamed(alias));
        self.displace(&key);
        let id = self.insert(key, flow, session, cx);
        if let Some(request) = request {
            self.note_alias(request, id.slot(), cx);
            self.requests.insert(id.slot(), request);
        }
        if let Some(network) = arrival.way.network {
            self.assign(id.slot(), network, cx);
        }
        self.note_handshake(id, cx);
        Ok(())
    }

    /// Not held to the limit of replies to strangers, or a flood would keep honest peers out all the
    /// same. Returns whether the protocol had one.
    fn offer_cookie(&mut self, arrival: &Arrival<'_, P>, cx: &mut Context) -> bool {
        let (secret, now) = (self.secret_of(arrival.key), cx.now);
        let offered = 0 < self.networks.send(self.number, &arrival.way, cx, |out, _| {
            P::offer_cookie(&self.protocol, &arrival.packet, secret, now, out);
        });
        if offered {
            self.displace(arrival.key);
            self.cookies_valid_until = now + COOKIE_SEASON;
            cx.counters[self.number].cookies_sent += 1;
        }
        offered
    }

    /// Returns whether the packet opened a flow.
    fn redeem_cookie(&mut self, arrival: &Arrival<'_, P>, relay: &Relay, cx: &mut Context) -> bool {
        let (packet, key) = (&arrival.packet, *arrival.key);
        if cx.now < self.cookies_valid_until
            && let Some(mut flow) =
                P::redeem_cookie(&self.protocol, packet, self.secret_of(&key), cx.now)
            && let Ok(backend) = self.choose_backend(arrival, relay, cx)
            && let Ok(session) = self.claim_session(arrival, backend, cx)
        {
            cx.counters[self.number].cookies_accepted += 1;
            if let Err(reason) = flow.handle_packet(packet, cx.now, &mut cx.buffers) {
                cx.counters[self.number].drops.count(reason);
            }
            self.displace(&key);
            self.insert(key, flow, session, cx);
            return true;
        }
        false
    }

    fn choose_backend(
        &self,
        arrival: &Arrival<'_, P>,
        relay: &Relay,
        cx: &Context,
    ) -> Result<usize, Refusal> {
        let (port, identity) =
            (arrival.key.name().ports().local, Identity::from(P::identity_of(&arrival.packet)));
        let backend = self.settings.backend_for(port, P::service_of(&arrival.packet), &identity);
        // After a handover, only a TCP connection that we had accepted still asks us.
        match backend {
            _ if self.settings.retired => Err(Refusal::Draining),
            None => Err(Refusal::PortNotServed),
            _ if cx.stage >= Stage::Draining => Err(Refusal::Draining),
            Some(backend) => {
                relay.is_up(backend, cx.now).then_some(backend).ok_or(Refusal::NoBackend)
            }
        }
    }

    pub(super) fn check_handshakes(&self, cx: &Context) -> Result<(), Refusal> {
        let has_room = cx.counters[self.number].half_open < cx.share(cx.limits.max_half_open);
        has_room.then_some(()).ok_or(Refusal::HalfOpenFull)
    }

    /// Ends the oldest handshake, so that a flood that fills the table keeps nobody out for long.
    fn evict(&mut self, cx: &mut Context) -> Option<()> {
        let (oldest, since) = self.oldest_handshake()?;
        let is_overdue = cx.now - since >= eviction_age(&cx.counters[self.number].handshakes);
        let entry = is_overdue.then(|| self.touch_slot(oldest.slot()))??;
        entry.session.abort(&mut entry.flow, CloseReason::Evicted, &mut cx.buffers);
        Some(())
    }

    fn oldest_handshake(&mut self) -> Option<(FlowId, tpgate_transport::Instant)> {
        loop {
            let id = *self.handshakes.front()?;
            match self.entry(id).and_then(|entry| entry.session.half_open_since()) {
                Some(since) => return Some((id, since)),
                None => self.handshakes.pop_front(),
            };
        }
    }

    /// One that loses its place here ends by its own timeout.
    fn note_handshake(&mut self, id: FlowId, cx: &Context) {
        self.oldest_handshake();
        if self.handshakes.len() > 4 * cx.share(cx.limits.max_half_open) {
            self.handshakes.pop_front();
        }
        self.handshakes.push_back(id);
    }

    fn claim_session(
        &self,
        arrival: &Arrival<'_, P>,
        backend: usize,
        cx: &mut Context,
    ) -> Result<Session, Refusal> {
        let source = self.origin_of(arrival).source();
        let is_limited = !cx.limits.exempt.iter().any(|network| network.contains(&source));
        if is_limited {
            cx.group.sources.claim(source, &cx.limits, cx.now)?;
        }
        let is_allowed = cx.group.new_flows.allows(cx.limits.new_flows, cx.now);
        let claim = if is_allowed { self.claim_flow(cx) } else { Err(Refusal::RateExceeded) };
        if claim.is_err() && is_limited {
            cx.group.sources.release(source);
        }
        claim.map(|()| Session::accepted(backend, is_limited, cx.now))
    }

    pub(super) fn claim_flow(&self, cx: &mut Context) -> Result<(), Refusal> {
        if !cx.group.claim_flow(cx.limits.max_flows.min(crate::MAX_FLOWS)) {
            return Err(Refusal::Full);
        }
        cx.counters[self.number].half_open += 1;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_handshake_is_safe_for_as_long_as_most_have_needed() {
        let mut completed = Histogram::default();
        let mut age_after = |count, millis| {
            (0..count).for_each(|_| completed.record(Duration::from_millis(millis)));
            eviction_age(&completed).as_millis()
        };
        let ages = [age_after(0, 0), age_after(20, 30), age_after(2, 900), age_after(1, 900)];
        assert_eq!(ages, [2000, 32, 32, 1048]);
        assert_eq!(age_after(100, 60_000), 2000);
    }
}
