//! One flow between standard input and output and a peer.

use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use crossbeam::channel::{Receiver, Sender, TryRecvError, bounded, never, select};
use humantime::format_duration;
use mio::Waker;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::{Handle, Signals};
use tpgate_transport::{Cause, Ending, Event, Instant, Protocol};

use super::verdict::{Interrupted, Peer, Unreached, explain};
use super::{Options, Scheme, stdio};
use crate::client::{Carrier, Client};

/// Input is read no further ahead of the peer's acknowledgements, unless the path holds more.
const MAX_UNACKNOWLEDGED_BYTES: usize = 256 << 10;
const MAX_UNACKNOWLEDGED_SDUS: usize = 1024;

pub(super) struct Session<'a, P: Protocol> {
    client: Client<P>,
    peer: Peer,
    options: &'a Options,
    waker: Arc<Waker>,
    signals: Receiver<u8>,
    /// `None` once the input has ended.
    input: Option<Receiver<Result<Vec<u8>>>>,
    /// Reported at the end, after the replies to what came before it.
    input_error: Option<Error>,
    output: Sender<Vec<u8>>,
    output_outcome: stdio::Outcome,
    is_open: bool,
    /// A close may still have to wait for the acknowledgement of a NUL, or for the peer's FIN.
    is_closing: bool,
    unacknowledged_bytes: usize,
    unacknowledged_sdus: usize,
    /// When input last found none before it unacknowledged.
    sending_since: Instant,
    last_data: Instant,
    has_gaps: bool,
}

impl<'a, P: Protocol> Session<'a, P> {
    pub(super) fn run(client: Client<P>, peer: Peer, options: &'a Options) -> Result<()> {
        let waker = Arc::new(client.waker()?);
        let (signals, watcher) = watch_signals(waker.clone())?;
        let (output, output_outcome) = stdio::write(options.hex, waker.clone())?;
        let mut session = Self {
            client,
            peer,
            options,
            waker,
            signals,
            input: Some(never()),
            input_error: None,
            output,
            output_outcome,
            is_open: false,
            is_closing: false,
            unacknowledged_bytes: 0,
            unacknowledged_sdus: 0,
            sending_since: Instant::ZERO,
            last_data: Instant::ZERO,
            has_gaps: false,
        };
        let outcome = session.exchange();
        session.client.abort();
        let flushed = if outcome.as_ref().is_err_and(Error::is::<Interrupted>) {
            Ok(())
        } else {
            session.flush()
        };
        watcher.close();
        outcome.and(flushed)
    }

    fn exchange(&mut self) -> Result<()> {
        loop {
            if let Some((ending, undelivered)) = self.take_events()? {
                return self.judge(ending, undelivered);
            }
            self.check_surroundings()?;
            self.write_output();
            self.read_input()?;
            if !self.client.is_idle() {
                self.last_data = self.client.now();
            }
            let close_at = self.close_at();
            if close_at.is_some_and(|at| at <= self.client.now()) {
                self.is_closing = true;
                self.client.end.flow.close(if self.input_error.is_some() {
                    Cause::Fault
                } else {
                    Cause::Normal
                });
            } else {
                self.client.turn(close_at.into_iter().chain(self.give_up_at()).min())?;
            }
        }
    }

    /// Gives the ending and the SDUs that were never acknowledged, once the flow is over.
    fn take_events(&mut self) -> Result<Option<(Ending, u32)>> {
        while let Some(event) = self.client.end.flow.poll_event() {
            match event {
                Event::Opened => {
                    self.is_open = true;
                    self.input = Some(stdio::read(
                        self.options.hex,
                        self.client.end.flow.max_sdu(),
                        self.waker.clone(),
                    )?);
                }
                Event::Acknowledged { sdus, bytes } => {
                    self.unacknowledged_sdus =
                        self.unacknowledged_sdus.saturating_sub(sdus as usize);
                    self.unacknowledged_bytes -= bytes as usize;
                    // A flow without retransmission counts bytes alone.
                    if self.unacknowledged_bytes == 0 {
                        self.unacknowledged_sdus = 0;
                    }
                }
                Event::Ended { ending, undelivered } => return Ok(Some((ending, undelivered))),
                _ => {}
            }
            self.last_data = self.client.now();
        }
        Ok(None)
    }

    fn read_input(&mut self) -> Result<()> {
        while self.unacknowledged_bytes
            < MAX_UNACKNOWLEDGED_BYTES.max(self.client.end.flow.send_pipe())
            && self.unacknowledged_sdus < MAX_UNACKNOWLEDGED_SDUS
            && let Some(input) = &self.input
        {
            match input.try_recv() {
                Ok(Ok(sdu)) => {
                    self.client
                        .end
                        .flow
                        .send(&sdu, &mut self.client.end.buffers)
                        .context("cannot send the input")?;
                    if self.unacknowledged_bytes == 0 {
                        self.sending_since = self.client.now();
                    }
                    self.unacknowledged_sdus += 1;
                    self.unacknowledged_bytes += sdu.len();
                }
                Ok(Err(error)) => self.input_error = Some(error),
                Err(TryRecvError::Disconnected) => self.input = None,
                Err(TryRecvError::Empty) => break,
            }
        }
        Ok(())
    }

    /// SDUs for which the output has no room stay in the flow, and close the peer's window.
    fn write_output(&mut self) {
        while !self.output.is_full()
            && let Some(sdu) = self.next_sdu()
            && self.output.send(sdu).is_ok()
        {
            self.last_data = self.client.now();
        }
    }

    fn next_sdu(&mut self) -> Option<Vec<u8>> {
        let end = &mut self.client.end;
        while end.flow.take_gap(&mut end.buffers).is_some() {
            self.has_gaps = true;
        }
        end.next_sdu()
    }

    /// Set only while nothing is under way in either direction, not even part of an SDU.
    fn close_at(&self) -> Option<Instant> {
        let is_quiet = self.input.is_none()
            && self.unacknowledged_sdus == 0
            && self.client.is_idle()
            && self.client.end.buffers.inbound_bytes() == 0;
        let wait =
            if self.client.end.flow.peer_finished() { Duration::ZERO } else { self.options.wait };
        (is_quiet && !self.is_closing).then(|| self.last_data + wait)
    }

    fn check_surroundings(&mut self) -> Result<()> {
        if let Ok(signal) = self.signals.try_recv() {
            bail!(Interrupted(signal));
        }
        if let Ok(outcome) = self.output_outcome.try_recv() {
            outcome.context("cannot write standard output")?;
        }
        match self.client.take_network_error() {
            Some(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                let kind = if self.options.carrier() == Carrier::Tpkt { "TCP" } else { "UDP" };
                Err(self.lost(anyhow!("nothing listens on that {kind} port (connection refused)")))
            }
            Some(error) => Err(self.lost(error.into())),
            None if self.give_up_at().is_some_and(|at| at <= self.client.now()) => {
                Err(self.silence())
            }
            None => Ok(()),
        }
    }

    /// Set while a live peer would say something.
    fn give_up_at(&self) -> Option<Instant> {
        let heard = self.client.end.last_heard.unwrap_or(Instant::ZERO);
        let since = match self.options.url.scheme {
            // TCP's keep-alive watches the peer.
            _ if self.is_open && self.options.carrier() == Carrier::Tpkt => return None,
            Scheme::Efcp if self.unacknowledged_bytes == 0 => return None,
            Scheme::Efcp => heard.max(self.sending_since),
            _ => heard,
        };
        Some(since + self.options.timeout)
    }

    fn lost(&self, cause: Error) -> Error {
        match self.client.end.last_heard {
            _ if !self.is_open => cause.context(Unreached(self.peer)),
            // The input that has been read cannot go to another address.
            None => cause.context(Unreached(self.peer).to_string()),
            Some(_) => cause.context(format!("lost the flow to {}", self.peer)),
        }
    }

    fn silence(&self) -> Error {
        let hint = match self.options.url.scheme {
            Scheme::Efcp => " (silence is also how EFCP refuses or ends a flow)",
            _ => "",
        };
        let timeout = format_duration(self.options.timeout);
        self.lost(anyhow!("no answer within the timeout of {timeout}{hint}"))
    }

    fn judge(&mut self, ending: Ending, undelivered: u32) -> Result<()> {
        let has_unsent_input = self.input.as_ref().is_some_and(|input| !input.is_empty());
        let has_lost_input = undelivered > 0 || has_unsent_input || self.client.has_unwritten();
        match ending {
            Ending::PeerClosed if has_lost_input => {}
            Ending::Closed | Ending::PeerClosed => {
                return match self.input_error.take() {
                    Some(error) => Err(error),
                    None => self.client.finish().map_err(|error| self.lost(error.into())),
                };
            }
            Ending::HandshakeTimeout => return Err(self.silence()),
            Ending::RetriesExceeded if self.options.url.scheme == Scheme::Cotp => {
                return Err(self.silence());
            }
            Ending::NetworkLost => {
                let error = self.client.take_tcp_error();
                return Err(self.lost(error.map_or(anyhow!("it closed TCP"), Error::from)));
            }
            _ => {}
        }
        Err(explain(ending, self.options.url.scheme, self.peer))
    }

    /// Writes what has arrived, however the flow ended.
    fn flush(mut self) -> Result<()> {
        while let Some(sdu) = self.next_sdu() {
            select! {
                send(self.output, sdu) -> sent => if sent.is_err() { break },
                recv(self.signals) -> signal => bail!(Interrupted(signal?)),
            }
        }
        drop(self.output);
        select! {
            recv(self.output_outcome) -> outcome => outcome?.context("cannot write standard output")?,
            recv(self.signals) -> signal => bail!(Interrupted(signal?)),
        }
        ensure!(!self.has_gaps, "some of the data from {} was lost on the way", self.peer);
        Ok(())
    }
}

fn watch_signals(waker: Arc<Waker>) -> io::Result<(Receiver<u8>, Handle)> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    let (handle, (sender, receiver)) = (signals.handle(), bounded(1));
    thread::Builder::new().name("signals".into()).spawn(move || {
        if let Some(signal) = signals.forever().next() {
            let _ = sender.send(signal as u8);
        }
        waker.wake()
    })?;
    Ok((receiver, handle))
}
