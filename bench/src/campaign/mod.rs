//! Secure cards for `tpgate-bench load`: who they are, what wakes them, and how far each has come.
//!
//! A card is a [`sim`] that all threads share. The [`smsc`](crate::smsc) reaches it through
//! [`handsets`], and a thread of the load borrows it for one [`session`] at a time.

pub mod card_file;
pub(crate) mod command;
mod counts;
mod faults;
mod handsets;
mod options;
mod roster;
mod saved;
mod session;
mod sim;

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Instant, SystemTime};

use anyhow::{Context, ensure};
use crossbeam::queue::SegQueue;
use tpgate_ota::Profile;

use crate::result::Funnel;
use crate::scenario::Pause;
use crate::smsc::centre::Centre;
use crate::smsc::{self, Reply};
use card_file::Record;
pub(crate) use counts::Counts;
use handsets::Phones;
pub(crate) use options::Options;
pub(crate) use roster::seeded_keys;
pub(crate) use session::{Session, Verdict};
use sim::{Sim, Stage};

#[derive(Debug)]
pub(crate) struct Campaign {
    options: Options,
    profile: Profile,
    sims: Vec<Mutex<Sim>>,
    /// Each card's index, by its MSISDN or else its ICCID.
    numbers: HashMap<u128, u32>,
    /// The cards that want to connect. Each is there at most once.
    waiting: SegQueue<u32>,
    /// Proofs of receipt that waited for a link, on their way to the SMSC.
    replies: SegQueue<Reply>,
    smsc: Option<smsc::Server>,
    seed: u64,
}

impl Campaign {
    /// `seed` chooses the cards that fail, and the delays.
    pub(crate) fn new(options: Options, records: Vec<Record>, seed: u64) -> anyhow::Result<Self> {
        let mut numbers = HashMap::new();
        for (index, record) in (0..).zip(&records).filter(|_| options.smsc.is_some()) {
            let is_new = numbers.insert(record.number(), index).is_none();
            ensure!(
                is_new,
                "the card {} has the number of another: give each its own",
                record.iccid
            );
        }
        let faults = faults::assign(&options.faults(), records.len(), seed)?;
        let sim = |(record, fault)| Mutex::new(Sim::new(record, fault));
        Ok(Self {
            profile: options.profile(),
            options,
            sims: records.into_iter().zip(faults).map(sim).collect(),
            numbers,
            waiting: SegQueue::new(),
            replies: SegQueue::new(),
            smsc: None,
            seed,
        })
    }

    fn len(&self) -> usize {
        self.sims.len()
    }

    /// Whether a card connects only when a push has woken it.
    pub(crate) fn is_pushed(&self) -> bool {
        self.options.smsc.is_some()
    }

    /// Whether the platform has ended the run.
    pub(crate) fn is_over(&self) -> bool {
        self.options.ends_with_unbind() && self.smsc.as_ref().is_some_and(smsc::Server::is_deserted)
    }

    /// Makes ready for the run, and returns the address of the SMSC.
    pub(crate) fn start(&mut self) -> anyhow::Result<Option<SocketAddr>> {
        saved::check(&self.options)?;
        let Some(address) = &self.options.smsc else {
            (0..self.len() as u32).for_each(|index| self.waiting.push(index));
            return Ok(None);
        };
        let bind = || {
            anyhow::Ok(smsc::Server::bind(tpgate_text::Address::parse(address)?.resolve_one()?)?)
        };
        let server = bind().with_context(|| format!("--smsc: cannot listen on {address}"))?;
        Ok(Some(self.smsc.insert(server).address))
    }

    /// Serves the SMSC, if there is one, until [`stop_smsc`](Self::stop_smsc). `server` is the UDP
    /// address and CAT_TP port that a push should name, and `wake` tells the load that a card waits.
    pub(crate) fn run_smsc(
        &self,
        server: (SocketAddr, u16),
        wake: &dyn Fn(),
    ) -> io::Result<Counts> {
        let Some(smsc) = &self.smsc else { return Ok(Counts::default()) };
        let settings = smsc::Settings {
            delay: self.options.sms_delay.unwrap_or(Pause::NONE),
            rate: self.options.sms_rate.map(|rate| rate.0),
            seed: self.seed,
        };
        let phones = Phones::new(self, server, wake);
        let mut centre = Centre::new(phones, settings, Instant::now(), SystemTime::now());
        smsc.run(&mut centre)?;
        let mut counts = centre.handsets.counts;
        counts.events.extend(centre.events);
        Ok(counts)
    }

    pub(crate) fn stop_smsc(&self) {
        self.smsc.iter().for_each(smsc::Server::stop);
    }

    /// Writes the counters and files, where the options ask for that.
    pub(crate) fn save(&self) -> anyhow::Result<()> {
        saved::save(&self.options, || (0..self.len() as u32).map(|index| self.sim(index)))
    }

    pub(crate) fn funnel(&self) -> Funnel {
        let stages: Vec<_> = (0..self.len() as u32).map(|index| self.sim(index).stage).collect();
        let reached = |least| stages.iter().filter(|&&stage| stage >= least).count() as u64;
        Funnel {
            cards: self.len() as u64,
            pushed: self.is_pushed().then(|| reached(Stage::Pushed)),
            delivered: self.is_pushed().then(|| reached(Stage::Delivered)),
            connected: reached(Stage::Connected),
            verified: reached(Stage::Verified),
            completed: reached(Stage::Completed),
        }
    }

    pub(crate) fn describe(&self) -> BTreeMap<String, String> {
        self.options.describe(self.len(), &self.profile)
    }

    fn sim(&self, index: u32) -> MutexGuard<'_, Sim> {
        // A thread that has panicked ends the whole run anyway.
        self.sims[index as usize].lock().unwrap_or_else(PoisonError::into_inner)
    }
}
