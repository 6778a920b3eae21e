//! `tpgate-bench cards`: writes the card file for a platform to import.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;

use super::card_file::{COLUMNS, Record};
use super::roster::Roster;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    roster: Roster,
    /// The file to write. A new one can be read only by its owner, since it holds the keys
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let records = args.roster.read()?.context("name the cards, with --key-seed or --cards")?;
    let file =
        File::options().write(true).create(true).truncate(true).mode(0o600).open(&args.output);
    file.and_then(|file| write(&records, BufWriter::new(file)))
        .with_context(|| format!("cannot write {}", args.output.display()))?;
    Ok(ExitCode::SUCCESS)
}

fn write(records: &[Record], mut out: impl Write) -> io::Result<()> {
    writeln!(out, "{}", COLUMNS.join(","))?;
    for Record { iccid, keys, msisdn, counter, key_version } in records {
        let [kic, kid] = [&keys.kic, &keys.kid].map(|key| hex::encode(key.expose()));
        let msisdn = msisdn.map(|number| number.to_string()).unwrap_or_default();
        writeln!(out, "{iccid},{kic},{kid},{msisdn},{counter},{key_version}")?;
    }
    out.flush()
}
