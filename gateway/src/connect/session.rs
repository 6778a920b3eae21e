//! One flow between standard input and output and a peer.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io, thread};

use anyhow::{Context, Error, Result, anyhow, bail};
use crossbeam::channel::{Receiver, Sender, TryRecvError, bounded, never, select};
use humantime::format_duration;
use mio::Waker;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::{Handle, Signals};
use tpgate_transport::{Cause, Ending, Event, Instant, Protocol};

use super::{Options, Scheme, stdio};
use crate::client::Client;

/// Input is read no further ahead of the peer's acknowledgements, unless the path holds more.
const MAX_UNACKNOWLEDGED_BYTES: usize = 256 << 10;
const MAX_UNACKNOWLEDGED_SDUS: usize = 1024;

/// Nothing answered at this address, so another one may be tried.
#[derive(Debug)]
pub(super) struct Unreached(pub(super) SocketAddr);

impl fmt::Display for Unreached {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot reach {}", self.0)
    }
}

/// A signal with this number ended the session.
#[derive(Debug)]
pub(super) struct Interrupted(pub(super) u8);

impl fmt::Display for Interrupted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "interrupted by signal {}", self.0)
    }
}

pub(super) struct Session<'a, P: Protocol> {
    client: Client<P>,
    peer: SocketAddr,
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
    last_data: Instant,
}

impl<'a, P: Protocol> Session<'a, P> {
    pub(super) fn run(client: Client<P>, peer: SocketAddr, options: &'a Options) -> Result<()> {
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
            last_data: Instant::ZERO,
        };
        let outcome = session.exchange();
        // Unless the flow has ended already, the peer must not take this for a normal close.
        session.client.flow.abort(Cause::Unavailable, &mut session.client.buffers);
        session.client.transmit();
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
            self.write_output();
            self.read_input()?;
            let close_at = self.close_at();
            if close_at.is_some_and(|at| at <= self.client.now()) {
                self.is_closing = true;
                self.client.flow.close(if self.input_error.is_some() {
                    Cause::Fault
                } else {
                    Cause::Normal
                });
            } else {
                let give_up_at = self.client.last_heard() + self.options.timeout;
                self.client.turn(Some(close_at.map_or(give_up_at, |at| at.min(give_up_at))))?;
            }
            if let Some((ending, undelivered)) = self.take_events()? {
                return self.judge(ending, undelivered);
            }
            self.check_surroundings()?;
        }
    }

    /// Gives the ending and the SDUs that were never acknowledged, once the flow is over.
    fn take_events(&mut self) -> Result<Option<(Ending, u32)>> {
        while let Some(event) = self.client.flow.poll_event() {
            match event {
                Event::Opened => {
                    self.is_open = true;
                    self.input = Some(stdio::read(
                        self.options.hex,
                        self.client.flow.max_sdu(),
                        self.waker.clone(),
                    )?);
                }
                Event::Acknowledged { sdus, bytes } => {
                    self.unacknowledged_sdus -= sdus as usize;
                    self.unacknowledged_bytes -= bytes as usize;
                }
                Event::Ended { ending, undelivered } => return Ok(Some((ending, undelivered))),
                _ => {}
            }
            self.last_data = self.client.now();
        }
        Ok(None)
    }

    fn read_input(&mut self) -> Result<()> {
        while self.unacknowledged_bytes < MAX_UNACKNOWLEDGED_BYTES.max(self.client.flow.send_pipe())
            && self.unacknowledged_sdus < MAX_UNACKNOWLEDGED_SDUS
            && let Some(input) = &self.input
        {
            match input.try_recv() {
                Ok(Ok(sdu)) => {
                    self.client
                        .flow
                        .send(&sdu, &mut self.client.buffers)
                        .context("cannot send the input")?;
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
        let mut sdu = Vec::with_capacity(self.client.flow.next_sdu(&self.client.buffers)?);
        self.client.flow.read_sdu(&mut self.client.buffers, &mut sdu);
        Some(sdu)
    }

    /// Set only while nothing is under way in either direction, not even part of an SDU.
    fn close_at(&self) -> Option<Instant> {
        let is_quiet = self.input.is_none()
            && self.unacknowledged_sdus == 0
            && self.client.buffers.inbound_bytes() == 0;
        let wait =
            if self.client.flow.peer_finished() { Duration::ZERO } else { self.options.wait };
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
                Err(self.lost(anyhow!("nothing listens on that UDP port (connection refused)")))
            }
            Some(error) => Err(self.lost(error.into())),
            None if self.client.now() - self.client.last_heard() >= self.options.timeout => {
                Err(self.silence())
            }
            None => Ok(()),
        }
    }

    fn lost(&self, cause: Error) -> Error {
        if self.is_open {
            cause.context(format!("lost the flow to {}", self.peer))
        } else {
            cause.context(Unreached(self.peer))
        }
    }

    fn silence(&self) -> Error {
        self.lost(anyhow!(
            "no answer within the timeout of {}",
            format_duration(self.options.timeout)
        ))
    }

    fn judge(&mut self, ending: Ending, undelivered: u32) -> Result<()> {
        let peer = self.peer;
        let has_unsent_input = self.input.as_ref().is_some_and(|input| !input.is_empty());
        match ending {
            Ending::Closed | Ending::PeerClosed if undelivered == 0 && !has_unsent_input => {
                self.input_error.take().map_or(Ok(()), Err)
            }
            Ending::PeerClosed => {
                bail!("{peer} closed the flow before it had acknowledged all of the input")
            }
            Ending::Refused(_) if self.options.url.scheme == Scheme::Scps => {
                bail!(
                    "{peer} refused the connection: that port is not served, or the gateway is full, shutting down or without its backend"
                )
            }
            Ending::PeerReset(_) if self.options.url.scheme == Scheme::Scps => {
                bail!("{peer} reset the connection")
            }
            Ending::Refused(reason) => {
                bail!("{peer} refused the flow with reason {reason:02X}: {}", explain(reason))
            }
            Ending::PeerReset(reason) => {
                bail!("{peer} reset the flow with reason {reason:02X}: {}", explain(reason))
            }
            Ending::HandshakeTimeout => Err(self.silence()),
            _ => bail!("the flow to {peer} failed: {ending}"),
        }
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
            recv(self.output_outcome) -> outcome => outcome?.context("cannot write standard output"),
            recv(self.signals) -> signal => bail!(Interrupted(signal?)),
        }
    }
}

/// The reason codes of an RST.
fn explain(reason: u8) -> &'static str {
    match reason {
        0 => "normal ending",
        1 => "illegal parameters",
        2 => {
            "temporarily unable; a gateway says so when it is full, shutting down or without its backend"
        }
        3 => "that CAT_TP port is not served",
        4 => "unexpected PDU; a gateway says so when an SDU or its backend breaks a rule",
        5 => "maximum retries exceeded",
        6 => "version not supported",
        _ => "a reason that the standard reserves",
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
