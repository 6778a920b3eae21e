//! What a run leaves behind of its cards: their counters and their changed files, but no key.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Deref;
use std::path::Path;

use anyhow::Context;
use tempfile::NamedTempFile;

use super::options::Options;
use super::sim::Sim;

/// Finds a wrong path before the run, and not after it.
pub(super) fn check(options: &Options) -> anyhow::Result<()> {
    if let Some(path) = &options.roster.counters {
        writing(path, file_beside(path))?;
    }
    if let Some(path) = &options.save_files {
        writing(path, File::options().append(true).create(true).open(path))?;
    }
    Ok(())
}

pub(super) fn save<I: Iterator<Item: Deref<Target = Sim>>>(
    options: &Options,
    sims: impl Fn() -> I,
) -> anyhow::Result<()> {
    if let Some(path) = &options.roster.counters {
        // Cards that took no part in this run keep their counters.
        let mut others = options.roster.saved_counters()?;
        // The old file is replaced in one step, so a full disk or a crash loses no counter.
        let mut write = || {
            let mut out = BufWriter::new(file_beside(path)?);
            writeln!(out, "iccid,counter")?;
            for sim in sims() {
                others.remove(&sim.iccid);
                writeln!(out, "{},{}", sim.iccid, sim.card.counter())?;
            }
            others.iter().try_for_each(|(iccid, counter)| writeln!(out, "{iccid},{counter}"))?;
            let file = out.into_inner()?;
            file.as_file().sync_all()?;
            Ok(file.persist(path)?)
        };
        writing(path, write())?;
    }
    if let Some(path) = &options.save_files {
        let write = || {
            let mut out = BufWriter::new(File::create(path)?);
            writeln!(out, "iccid,file,contents")?;
            for sim in sims() {
                for (id, contents) in sim.card.updated_files() {
                    writeln!(out, "{},{id:04x},{}", sim.iccid, hex::encode(contents))?;
                }
            }
            out.flush()
        };
        writing(path, write())?;
    }
    Ok(())
}

fn file_beside(path: &Path) -> io::Result<NamedTempFile> {
    NamedTempFile::new_in(std::path::absolute(path)?.parent().unwrap_or(path))
}

fn writing<T>(path: &Path, outcome: io::Result<T>) -> anyhow::Result<T> {
    outcome.with_context(|| format!("cannot write {}", path.display()))
}
