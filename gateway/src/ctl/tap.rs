//! The gateway's side of `tpgate ctl capture`.

use std::io::Write;
use std::thread;
use std::time::{Instant, UNIX_EPOCH};

use anyhow::{Result, anyhow, bail, ensure};
use crossbeam::channel::{Receiver, Sender, at, bounded, never, select};
use tpgate_shard::{Captured, Command, Tap};

use super::handler::{HEARTBEAT, Handler, NO_LISTENER, Unknown};
use crate::config;
use crate::ctl_protocol::{Packet, Reply, Request, Selection, write};
use crate::predecessor::Answer;

/// Packets that may wait for a capture's reader. Further ones are counted as missed.
const QUEUED_PACKETS: usize = 4096;

impl Handler {
    pub(super) fn capture(&self, selection: &Selection, out: &mut impl Write) -> Result<()> {
        // The last capture notices only at its next heartbeat that its reader has gone.
        let retry = |_| {
            thread::sleep(3 * HEARTBEAT);
            self.shared.capturing.try_lock()
        };
        let lock = self.shared.capturing.try_lock().or_else(retry);
        let _capturing = lock.map_err(|_| anyhow!("another capture is running"))?;
        let filter = self.filter(selection);
        let older = self.capture_in_older(selection)?;
        let (sender, packets) = bounded(QUEUED_PACKETS);
        let tap = match filter {
            Err(error) if older.is_some() && error.is::<Unknown>() => None,
            filter => Some(Tap::new(filter?, sender.clone())),
        };
        self.shared.broadcast(|_| Command::Capture(tap.clone()));
        let outcome = self.relay_packets(tap.as_ref(), &packets, older, out);
        self.shared.broadcast(|_| Command::Capture(None));
        outcome
    }

    /// Starts the same capture in the predecessor, unless that has no such listener.
    fn capture_in_older(&self, selection: &Selection) -> Result<Option<Receiver<Reply>>> {
        let Some(mut answer) = self.ask_older(&Request::Packets(selection.clone()))? else {
            return Ok(None);
        };
        match answer.next()? {
            Some(Reply::Missed(_)) => {}
            Some(Reply::Error(cause)) if !cause.starts_with(NO_LISTENER) => bail!(cause),
            _ => return Ok(None),
        }
        let (sender, replies) = bounded(0);
        thread::Builder::new().name("ctl".into()).spawn(move || pass_on(answer, &sender))?;
        Ok(Some(replies))
    }

    /// Writes the captured packets until the client has gone.
    fn relay_packets(
        &self,
        tap: Option<&Tap>,
        packets: &Receiver<Captured>,
        older: Option<Receiver<Reply>>,
        out: &mut impl Write,
    ) -> Result<()> {
        // A shard that has answered has the tap, so the first heartbeat says that nothing is missed.
        ensure!(self.shared.reports().iter().all(Option::is_some), "a shard does not answer");
        let (mut older, mut missed_by_older) = (older.unwrap_or_else(never), 0);
        // A process that was superseded already is capturing for its successor.
        let is_for_successor = self.shared.is_superseded();
        while is_for_successor || !self.shared.is_superseded() {
            let missed = tap.map_or(0, Tap::missed) + missed_by_older;
            write(out, &Reply::Missed(missed)).and_then(|()| out.flush())?;
            let heartbeat = at(Instant::now() + HEARTBEAT);
            loop {
                select! {
                    recv(heartbeat) -> _ => break,
                    recv(packets) -> packet => write(out, &Reply::Packet(self.describe(packet?)))?,
                    recv(older) -> reply => match reply {
                        Ok(Reply::Missed(count)) => missed_by_older = count,
                        Ok(Reply::Error(cause)) => bail!(cause),
                        Ok(reply) => write(out, &reply)?,
                        Err(_) => older = never(),
                    },
                }
            }
        }
        bail!("the gateway has been upgraded; start the capture again")
    }

    fn describe(&self, packet: Captured) -> Packet {
        let listener = &self.shared.settings().listeners[packet.listener];
        Packet {
            micros: packet.time.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64,
            carrier: config::carrier_name(listener.carrier).into(),
            peer: packet.path.peer,
            local: (packet.path.local, listener.bind.port()).into(),
            outgoing: packet.is_outgoing,
            bytes: hex::encode(packet.bytes),
        }
    }
}

/// Passes on the predecessor's replies until it has gone or the capture has ended.
fn pass_on(mut answer: Answer, replies: &Sender<Reply>) {
    let failure = |error: anyhow::Error| Some(Reply::Error(error.to_string()));
    while let Some(reply) = answer.next().unwrap_or_else(failure)
        && replies.send(reply).is_ok()
    {}
}
