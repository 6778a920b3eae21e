//! Standard input and output on threads of their own, so that neither holds up the flow's timers.

use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result, bail};
use crossbeam::channel::{Receiver, Sender, bounded};
use mio::Waker;

const QUEUED_SDUS: usize = 16;
/// Two digits and a separator for each byte of the largest SDU, and some to spare.
const LONGEST_LINE: u64 = 256 << 10;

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

fn read_chunk(input: &mut impl Read, max_sdu: usize) -> Result<Option<Vec<u8>>> {
    // With a peer that takes no data at all, it is the flow that reports the fault.
    let mut sdu = vec![0; max_sdu.max(1)];
    let len = loop {
        match input.read(&mut sdu) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            result => break result.context("cannot read standard input")?,
        }
    };
    sdu.truncate(len);
    Ok((len > 0).then_some(sdu))
}

fn read_line(
    input: &mut impl BufRead,
    number: &mut usize,
    max_sdu: usize,
) -> Result<Option<Vec<u8>>> {
    loop {
        let mut line = Vec::new();
        let len = input
            .take(LONGEST_LINE)
            .read_until(b'\n', &mut line)
            .context("cannot read standard input")?;
        *number += 1;
        if len == 0 {
            return Ok(None);
        }
        if len as u64 == LONGEST_LINE {
            bail!(
                "line {number} of the input is too long: the peer takes SDUs of up to {max_sdu} bytes"
            );
        }
        line.retain(|byte| !byte.is_ascii_whitespace() && *byte != b':');
        let digits = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
        let sdu = hex::decode(digits)
            .with_context(|| format!("line {number} of the input is not hexadecimal"))?;
        if sdu.len() > max_sdu {
            bail!(
                "line {number} of the input has {} bytes, and the peer takes SDUs of up to {max_sdu}",
                sdu.len()
            );
        }
        if !sdu.is_empty() {
            return Ok(Some(sdu));
        }
    }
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
