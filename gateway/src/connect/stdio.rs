//! Standard input and output on threads of their own, so that neither holds up the flow's timers.

use std::io::{self, Write};
use std::sync::Arc;
use std::thread;

use anyhow::Result;
use crossbeam::channel::{Receiver, Sender, bounded};
use mio::Waker;

use super::input::{read_chunk, read_line};

const QUEUED_SDUS: usize = 16;

pub(super) type Outcome = Receiver<io::Result<()>>;

/// Yields SDUs of at most `max_sdu` bytes. The channel closes at the end of input, or after an error.
pub(super) fn read(
    is_hex: bool,
    max_sdu: usize,
    waker: Arc<Waker>,
) -> io::Result<Receiver<Result<Vec<u8>>>> {
    let (sender, sdus) = bounded(QUEUED_SDUS);
    thread::Builder::new().name("stdin".into()).spawn(move || {
        let (mut input, mut line) = (io::stdin().lock(), 0);
        let mut next = || {
            if is_hex {
                read_line(&mut input, &mut line, max_sdu)
            } else {
                read_chunk(&mut input, max_sdu)
            }
        };
        while let Some(sdu) = next().transpose() {
            let is_last = sdu.is_err();
            if sender.send(sdu).is_err() || is_last || waker.wake().is_err() {
                break;
            }
        }
        drop(sender);
        waker.wake()
    })?;
    Ok(sdus)
}

/// Takes SDUs until their channel closes or a write fails. The second channel then says which.
pub(super) fn write(is_hex: bool, waker: Arc<Waker>) -> io::Result<(Sender<Vec<u8>>, Outcome)> {
    let (sender, sdus) = bounded::<Vec<u8>>(QUEUED_SDUS);
    let (report, outcome) = bounded(1);
    thread::Builder::new().name("stdout".into()).spawn(move || {
        let mut output = io::stdout().lock();
        let result = sdus.iter().try_for_each(|sdu| {
            waker.wake()?;
            if is_hex { writeln!(output, "{}", hex::encode(sdu)) } else { output.write_all(&sdu) }?;
            output.flush()
        });
        let _ = report.send(result);
        waker.wake()
    })?;
    Ok((sender, outcome))
}
