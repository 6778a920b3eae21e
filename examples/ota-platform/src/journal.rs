//! A file with a line for each attempt that has ended: its token, and `ok` or why it failed.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek, SeekFrom, Write};
use std::path::Path;

use anyhow::{Context, Result};

use crate::campaign::Attempt;

const OK: &str = "ok";

/// The error says why an attempt failed.
pub(crate) type Ending = Result<(), String>;

pub(crate) struct Journal(File);

impl Journal {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let file = File::options().read(true).append(true).create(true).open(path);
        file.map(Self).with_context(|| format!("cannot open {}", path.display()))
    }

    /// The line goes in one write, so the lines of several servers do not mix.
    pub(crate) fn append(&self, attempt: Attempt, ending: &Ending) -> io::Result<()> {
        let text = tpgate_text::file::printable(ending.as_ref().err().map_or(OK, String::as_str));
        (&self.0).write_all(format!("{} {text}\n", hex::encode(attempt.token())).as_bytes())
    }

    /// Reads the lines that are appended from now on.
    pub(crate) fn follow(mut self) -> io::Result<Follower> {
        self.0.seek(SeekFrom::End(0))?;
        Ok(Follower { file: BufReader::new(self.0), line: Vec::new() })
    }
}

pub(crate) struct Follower {
    file: BufReader<File>,
    /// A line whose end has not been written yet.
    line: Vec<u8>,
}

impl Follower {
    pub(crate) fn poll(&mut self) -> Result<Option<(Attempt, Ending)>> {
        self.file.read_until(b'\n', &mut self.line)?;
        if self.line.pop_if(|last| *last == b'\n').is_none() {
            return Ok(None);
        }
        let line = String::from_utf8(std::mem::take(&mut self.line))?;
        let entry = line.split_once(' ').and_then(|(token, text)| {
            Some((
                Attempt::from_hex(token)?,
                if text == OK { Ok(()) } else { Err(text.to_owned()) },
            ))
        });
        entry.context("the journal is damaged").map(Some)
    }
}
