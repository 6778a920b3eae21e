//! The file of flow records, which keeps its lines whole when the disk is full.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use tracing::{error, info};

use crate::logging;

pub(crate) struct RecordFile {
    file: File,
    path: PathBuf,
    /// Whether the file ends in the middle of a line.
    is_torn: bool,
    /// The records lost since the last write that worked.
    lost: usize,
}

impl RecordFile {
    /// `-` is standard output.
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        let file = if path == Path::new("-") {
            io::stdout().as_fd().try_clone_to_owned()?.into()
        } else {
            // Opening a FIFO only for writing would wait for a reader.
            OpenOptions::new().read(true).append(true).create(true).mode(0o640).open(path)?
        };
        let (len, mut last) = (file.metadata()?.len(), [0]);
        let is_torn = len > 0 && file.read_exact_at(&mut last, len - 1).is_ok() && last != *b"\n";
        Ok(Self { file, path: path.into(), is_torn, lost: 0 })
    }

    /// Appends whole lines. Those that do not fit are counted, and the log says when that begins and ends.
    pub(crate) fn append(&mut self, lines: &[u8]) {
        let mut written = 0;
        let Err(error) = self.write(lines, &mut written) else {
            if let lost @ 1.. = std::mem::take(&mut self.lost) {
                info!(file = %self.path.display(), lost, "flow records are written again");
            }
            return;
        };
        let torn = lines[..written].iter().rev().take_while(|&&byte| byte != b'\n').count();
        self.is_torn |= torn > 0 && self.take_back(torn as u64).is_err();
        if self.lost == 0 {
            error!(file = %self.path.display(), %error, "flow records are being lost");
        }
        for _ in lines[written..].iter().filter(|&&byte| byte == b'\n') {
            self.lost += 1;
            logging::count_if_lost(true);
        }
    }

    fn write(&mut self, lines: &[u8], written: &mut usize) -> io::Result<()> {
        if self.is_torn {
            self.file.write_all(b"\n")?;
            self.is_torn = false;
        }
        // One write keeps the lines whole while two processes append, as they do in an upgrade.
        while *written < lines.len() {
            match self.file.write(&lines[*written..]) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(len) => *written += len,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Removes the last bytes written, unless another process has appended since.
    fn take_back(&mut self, len: u64) -> io::Result<()> {
        let end = self.file.stream_position()?;
        let is_last = self.file.metadata()?.len() == end;
        let start = end.checked_sub(len).filter(|_| is_last).ok_or(ErrorKind::Other)?;
        self.file.set_len(start)?;
        self.file.seek(io::SeekFrom::Start(start)).map(drop)
    }
}
