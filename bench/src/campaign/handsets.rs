//! The cards as the SMSC reaches them.

use std::net::SocketAddr;
use std::time::Duration;

use fastrand::Rng;
use tpgate_ota::{Bearer, Push, Status};

use super::faults::Fault;
use super::sim::{Stage, Wake};
use super::{Campaign, Counts};
use crate::smsc::{Handsets, Reply, Route};

pub(super) struct Phones<'a> {
    campaign: &'a Campaign,
    /// The UDP address and the CAT_TP port that the cards connect to.
    server: (SocketAddr, u16),
    wake_load: &'a dyn Fn(),
    rng: Rng,
    pub(super) counts: Counts,
}

impl<'a> Phones<'a> {
    pub(super) fn new(
        campaign: &'a Campaign,
        server: (SocketAddr, u16),
        wake_load: &'a dyn Fn(),
    ) -> Self {
        let rng = Rng::with_seed(campaign.seed).fork();
        Self { campaign, server, wake_load, rng, counts: Counts::default() }
    }

    fn names_the_server(&self, push: &Push) -> bool {
        let (address, port) = self.server;
        push.address.is_none_or(|ip| ip.to_canonical() == address.ip())
            && push.udp_port.is_none_or(|udp_port| udp_port == address.port())
            && push.port == port
    }
}

impl Handsets for Phones<'_> {
    fn submit(&mut self, number: &[u8]) -> Option<u32> {
        // Parsing drops a plus sign and leading zeros, so each spelling of a number finds its card.
        let number = str::from_utf8(number).ok()?.parse().ok()?;
        let index = *self.campaign.numbers.get(&number)?;
        self.campaign.sim(index).reach(Stage::Pushed);
        Some(index)
    }

    fn deliver(&mut self, index: u32) -> bool {
        let mut sim = self.campaign.sim(index);
        let is_on = sim.fault != Some(Fault::SwitchedOff);
        if is_on {
            sim.reach(Stage::Delivered);
        }
        is_on
    }

    fn download(&mut self, index: u32, packet: &mut [u8], route: Route) -> Option<Reply> {
        let (mut sim, profile) = (self.campaign.sim(index), &self.campaign.profile);
        let (mut response, mut failure) = (Vec::new(), Vec::new());
        let outcome = if sim.is_busy {
            self.counts.count("sms_while_connected");
            sim.card.receive_offline(profile, Bearer::Sms, packet, &mut response)
        } else {
            // Whether a link will open is not known yet, so a copy of the card makes the other answer.
            let mut copy = sim.card.clone();
            copy.receive_offline(profile, Bearer::Sms, &mut packet.to_vec(), &mut failure)
                .and_then(|_| sim.card.receive(profile, Bearer::Sms, packet, &mut response))
        };
        let status = outcome.as_ref().ok().map(|outcome| outcome.status);
        if status.is_none() || (status != Some(Status::ACCEPTED) && sim.fault.is_none()) {
            *self.counts.refused_sms.entry(status).or_default() += 1;
        }
        let outcome = outcome.ok()?;
        self.counts.count_packet(&outcome);
        let delay = Duration::from_nanos(self.campaign.working_time(&outcome, &mut self.rng));
        let Some(push) = outcome.push else {
            return (!response.is_empty()).then_some(Reply { route, packet: response, delay });
        };
        if !self.names_the_server(&push) {
            self.counts.count("push_address_mismatch");
        }
        sim.wake = Some(Box::new(Wake { push, route, success: response, failure, delay }));
        sim.is_busy = true;
        drop(sim);
        self.campaign.waiting.push(index);
        (self.wake_load)();
        None
    }

    fn take_reply(&mut self) -> Option<Reply> {
        self.campaign.replies.pop()
    }
}
