//! The SMS side: it wakes a window of cards at a time, and tries again where one fails.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::SocketAddr;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tpgate_ota::smpp::{Address, Message, command, status};
use tpgate_ota::{Push, sms};
use tpgate_text::parse_duration;

use crate::campaign::{self, Attempt, Campaign};
use crate::journal::{Ending, Journal};
use crate::script;
use crate::smsc::{Event, Smsc};

/// The most `submit_sm` that wait for their response.
const SMPP_WINDOW: usize = 64;
const THROTTLE_PAUSE: Duration = Duration::from_millis(100);
const RECEIPT_ON_FAILURE: u8 = 2;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    campaign: campaign::Args,
    /// The gateway's UDP address, as the cards reach it. Its port is the CAT_TP port too
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:6001")]
    gateway: SocketAddr,
    /// Where SMPP is served. The password comes from the variable SMPP_PASSWORD
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:2775")]
    smsc: String,
    /// The platform's name at the SMSC
    #[arg(long, default_value = "ota")]
    system_id: String,
    /// The number that the pushes come from
    #[arg(long, value_name = "NUMBER", default_value = "9990")]
    sender: String,
    /// Cards that are in progress at once
    #[arg(long, value_name = "N", default_value = "1000", value_parser = clap::value_parser!(u32).range(1..))]
    window: u32,
    /// How often a card is tried
    #[arg(long, value_name = "N", default_value = "3", value_parser = clap::value_parser!(u8).range(1..))]
    attempts: u8,
    /// How long an attempt may take
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_duration)]
    timeout: Duration,
    /// The wait before the next attempt
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_duration)]
    retry_after: Duration,
}

struct Pusher<'a> {
    args: &'a Args,
    campaign: &'a Campaign,
    smsc: Smsc,
    /// Each card's place in the file, by its number.
    numbers: HashMap<&'a [u8], u32>,
    ready: VecDeque<Attempt>,
    /// Each with the time when the attempt before it failed.
    resting: VecDeque<(Attempt, Instant)>,
    /// By card, each with the time of its push.
    active: HashMap<u32, (Attempt, Instant)>,
    /// By the sequence number of their `submit_sm`.
    submitted: HashMap<u32, Attempt>,
    throttled_at: Option<Instant>,
    updated: usize,
    /// Failed attempts by their reason: those that were tried again, and those that were the last.
    failures: BTreeMap<String, [usize; 2]>,
}

pub(crate) fn run(args: &Args) -> Result<ExitCode> {
    let (campaign, start) = (&Campaign::read(&args.campaign)?, Instant::now());
    let mut journal = Journal::open(&args.campaign.journal)?.follow()?;
    let password = std::env::var("SMPP_PASSWORD").unwrap_or_default();
    let mut pusher = Pusher {
        args,
        campaign,
        smsc: Smsc::bind(&args.smsc, &args.system_id, &password)
            .with_context(|| format!("cannot bind to the SMSC at {}", args.smsc))?,
        numbers: campaign.cards.iter().map(|card| card.number.as_bytes()).zip(0..).collect(),
        ready: (0..campaign.cards.len() as u32).map(|card| Attempt { card, number: 0 }).collect(),
        resting: VecDeque::new(),
        active: HashMap::new(),
        submitted: HashMap::new(),
        throttled_at: None,
        updated: 0,
        failures: BTreeMap::new(),
    };
    while pusher.ready.len() + pusher.resting.len() + pusher.active.len() > 0 {
        pusher.submit()?;
        for event in pusher.smsc.poll()? {
            pusher.handle(event);
        }
        while let Some((attempt, ending)) = journal.poll()? {
            pusher.end(attempt, ending);
        }
        pusher.expire();
    }

    let (cards, seconds) = (campaign.cards.len(), start.elapsed().as_secs_f64());
    println!("{} of {cards} cards updated in {seconds:.1} s", pusher.updated);
    for (reason, [retried, given_up]) in &pusher.failures {
        println!("  {reason}: {retried} tried again, {given_up} given up");
    }
    pusher.smsc.unbind()?;
    Ok(if pusher.updated == cards { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

impl Pusher<'_> {
    fn submit(&mut self) -> Result<()> {
        while self.active.len() < self.args.window as usize
            && self.submitted.len() < SMPP_WINDOW
            && self.throttled_at.is_none_or(|time| time.elapsed() > THROTTLE_PAUSE)
            && let Some(attempt) = self.ready.pop_front()
        {
            let sequence =
                self.smsc.request(command::SUBMIT_SM, &self.message(attempt)?.to_bytes()?);
            self.submitted.insert(sequence, attempt);
            self.active.insert(attempt.card, (attempt, Instant::now()));
        }
        Ok(())
    }

    fn message(&self, attempt: Attempt) -> Result<Message> {
        let (gateway, mut push) = (self.args.gateway, Push::default());
        (push.address, push.udp_port) = (Some(gateway.ip()), Some(gateway.port()));
        (push.port, push.buffer_size) = (gateway.port(), Some(1024));
        push.identification = Some(attempt.token());
        let packet = self.campaign.seal(attempt, 0, &push.commands()?)?;
        let mut parts = sms::split(sms::COMMAND, 0, &packet)?;
        ensure!(parts.len() == 1, "the push does not fit one SMS");
        let [from, to] = [&self.args.sender, &self.campaign.card(attempt)?.number]
            .map(|it| Address::international(it));
        let mut message = Message::secured(from, to, parts.remove(0));
        message.registered_delivery = RECEIPT_ON_FAILURE;
        Ok(message)
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Response { sequence, status } => {
                match (self.submitted.remove(&sequence), status) {
                    (None, _) | (_, status::OK) => {}
                    (Some(attempt), status::THROTTLED | status::QUEUE_FULL) => {
                        self.throttled_at = Some(Instant::now());
                        if self.deactivate(attempt) {
                            self.ready.push_front(attempt);
                        }
                    }
                    (Some(attempt), _) => {
                        self.end(attempt, Err(format!("SMPP status {status:#04x}")))
                    }
                }
            }
            Event::Delivery(message) => {
                let card = self.numbers.get(&message.source.digits[..]);
                if let Some(&(attempt, _)) = card.and_then(|card| self.active.get(card))
                    && let Some(failure) = self.failure_in(attempt, &message)
                {
                    self.end(attempt, Err(failure));
                }
            }
        }
    }

    /// A good proof of receipt changes nothing, since the link may be at work before it comes.
    fn failure_in(&self, attempt: Attempt, message: &Message) -> Option<String> {
        if message.esm_class & Message::IS_RECEIPT != 0 {
            return Some("the push was not delivered".to_owned());
        }
        let mut packet = sms::UserData::parse(message.user_data()).ok()?.body.to_vec();
        let error = self.campaign.open(attempt, 0, &mut packet).and_then(script::data_of).err()?;
        // A packet that cannot be opened answers an earlier attempt, or is not the card's.
        (!error.is::<tpgate_ota::Error>()).then(|| format!("the push got {error}"))
    }

    fn expire(&mut self) {
        let is_late = |(_, since): &&(Attempt, Instant)| since.elapsed() > self.args.timeout;
        for (attempt, _) in self.active.values().filter(is_late).copied().collect::<Vec<_>>() {
            self.submitted.retain(|_, submitted| *submitted != attempt);
            self.end(attempt, Err("no result in time".to_owned()));
        }
        let wait = self.args.retry_after;
        while let Some((attempt, _)) =
            self.resting.pop_front_if(|(_, since)| since.elapsed() >= wait)
        {
            self.ready.push_front(attempt);
        }
    }

    /// Returns false for an attempt that has ended already.
    fn deactivate(&mut self, attempt: Attempt) -> bool {
        self.active.get(&attempt.card).is_some_and(|(active, _)| *active == attempt)
            && self.active.remove(&attempt.card).is_some()
    }

    fn end(&mut self, attempt: Attempt, ending: Ending) {
        if !self.deactivate(attempt) {
            return;
        }
        let Err(reason) = ending else { return self.updated += 1 };
        let next = Attempt { number: attempt.number + 1, ..attempt };
        let is_last = next.number == self.args.attempts;
        self.failures.entry(reason).or_default()[usize::from(is_last)] += 1;
        if !is_last {
            self.resting.push_back((next, Instant::now()));
        }
    }
}
