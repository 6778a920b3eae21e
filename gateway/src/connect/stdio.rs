//! Standard input and output, each copied on a thread of its own so that neither holds up the other.

use std::io::{self, Write};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Error, Result};
use crossbeam::channel::{Receiver, bounded};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tpgate_client::{Connection, ErrorKind};
use tpgate_transport::Cause;

use super::input::{read_chunk, read_line};

/// Shells report a death by signal as this plus its number.
const EXIT_SIGNAL: u8 = 128;

/// Returns the exit status once the flow has ended and its data is written, or at a signal.
pub(super) fn copy(flow: Connection, is_hex: bool, wait: Duration) -> Result<u8> {
    let (flow, (report, status)) = (Arc::new(flow), bounded(2));
    let (report_input_error, input_error) = bounded(1);

    let (mut signals, report_signal) = (Signals::new([SIGINT, SIGTERM, SIGHUP])?, report.clone());
    thread::Builder::new().name("signals".into()).spawn(move || {
        signals.forever().try_for_each(|signal| report_signal.send(Ok(EXIT_SIGNAL + signal as u8)))
    })?;

    let sender = flow.clone();
    thread::Builder::new().name("stdin".into()).spawn(move || {
        let mut cause = Cause::Normal;
        if let Err(error) = send_input(&sender, is_hex) {
            cause = Cause::Fault;
            let _ = report_input_error.send(error);
        }
        sender.close_when_quiet(wait, cause)
    })?;

    let receiver = flow.clone();
    thread::Builder::new()
        .name("stdout".into())
        .spawn(move || report.send(write_output(&receiver, is_hex, &input_error).map(|()| 0)))?;

    let status = status.recv()?;
    // The thread that reads standard input may hold the connection until the process exits.
    flow.abort(Cause::Unavailable);
    status
}

/// Fails only for bad input. A failure of the flow is left to [`write_output`] to report.
fn send_input(flow: &Connection, is_hex: bool) -> Result<()> {
    let Ok(max_sdu) = flow.opened().map(|opened| opened.max_sdu) else { return Ok(()) };
    let (mut input, mut line) = (io::stdin().lock(), 0);
    loop {
        let sdu = if is_hex {
            read_line(&mut input, &mut line, max_sdu)?
        } else {
            read_chunk(&mut input, max_sdu)?
        };
        match sdu.map(|sdu| flow.send(&sdu)) {
            Some(Ok(())) => {}
            Some(Err(error)) if error.kind() == ErrorKind::Invalid => {
                return Err(error).context("cannot send the input");
            }
            _ => return Ok(()),
        }
    }
}

/// Bad input and gaps are reported at the end, after all the data that did arrive.
fn write_output(flow: &Connection, is_hex: bool, input_error: &Receiver<Error>) -> Result<()> {
    let (mut output, mut gap) = (io::stdout().lock(), Ok(()));
    while let Some(received) = flow.receive().transpose() {
        let written = match received {
            Ok(sdu) if is_hex => writeln!(output, "{}", hex::encode(sdu)),
            Ok(sdu) => output.write_all(&sdu),
            Err(error) if error.kind() == ErrorKind::Gap => {
                gap = Err(error.into());
                continue;
            }
            Err(error) => return Err(error.into()),
        };
        written.and_then(|()| output.flush()).context("cannot write standard output")?;
    }
    flow.closed()?;
    input_error.try_recv().map_or(gap, Err)
}
