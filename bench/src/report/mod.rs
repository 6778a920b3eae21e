//! `tpgate-bench report`: the results of load tests as one self-contained HTML page.

pub(crate) mod axis;
pub(crate) mod bars;
pub(crate) mod campaign;
pub(crate) mod chart;
mod load_model;
mod page;
mod plots;
mod search;
pub(crate) mod table;
mod tables;
pub(crate) mod text;

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::result::{FORMAT_VERSION, RunResult, merge};

/// A day of one-second intervals takes about 25 MB.
const MAX_FILE_MIB: u32 = 256;
const NOT_A_RESULT: &str = "it is not the output of `tpgate-bench load --json`";

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Files written by `load --json`, of up to 256 MiB. Up to six are laid over each other
    #[arg(required = true, value_name = "RESULT.json")]
    results: Vec<PathBuf>,
    /// The HTML file to write
    #[arg(short, long, value_name = "FILE", required_unless_present = "merge")]
    output: Option<PathBuf>,
    /// Take the results as the parts of one run on several machines. Print the whole, and judge it
    #[arg(long)]
    merge: bool,
    /// Print the merged result as one JSON object
    #[arg(long, requires = "merge")]
    json: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let most = chart::COLOURS.len();
    ensure!(
        args.merge || args.results.len() <= most,
        "a report compares up to {most} results: if they are the parts of one run, add --merge"
    );
    let output = args.output.as_ref().and_then(|path| fs::canonicalize(path).ok());
    let mut runs = Vec::new();
    for path in &args.results {
        ensure!(
            output.is_none() || output != fs::canonicalize(path).ok(),
            "--output would overwrite the result {}",
            path.display()
        );
        runs.push(read(path).with_context(|| format!("cannot use {}", path.display()))?);
    }
    if args.merge {
        let names = args.results.iter().map(|path| path.display().to_string());
        runs = vec![merge(&names.zip(runs).collect::<Vec<_>>())?];
        let text = match args.json {
            true => serde_json::to_string(&runs[0])? + "\n",
            false => table::Table(&runs[0]).to_string(),
        };
        io::stdout().write_all(text.as_bytes()).context("cannot print the result")?;
    } else {
        tell_apart(&mut runs, &args.results);
    }
    if let Some(path) = &args.output {
        fs::write(path, html(&runs)).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(if args.merge && !runs[0].has_passed() { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

/// A page that needs no other file and has no script. Several runs are laid over each other.
pub fn html(runs: &[RunResult]) -> String {
    page::Page(runs).to_string()
}

fn read(path: &Path) -> anyhow::Result<RunResult> {
    /// Read on its own first, because a newer format may not parse as ours.
    #[derive(Deserialize)]
    struct Head {
        format_version: u64,
        exchanges: Option<IgnoredAny>,
        latency_us: Option<IgnoredAny>,
    }

    let json = tpgate_text::file::read_lossy(path, MAX_FILE_MIB)?;
    let Head { format_version, exchanges, latency_us } =
        serde_json::from_str(&json).context(NOT_A_RESULT)?;
    ensure!(
        format_version <= FORMAT_VERSION.into(),
        "it has format version {format_version}, and this tpgate-bench reads up to \
         {FORMAT_VERSION}: use a newer tpgate-bench"
    );
    ensure!(exchanges.and(latency_us).is_some(), NOT_A_RESULT);
    serde_json::from_str(&json).context(NOT_A_RESULT)
}

/// Adds the file's name where runs have the same name, as runs of one scenario do.
fn tell_apart(runs: &mut [RunResult], paths: &[PathBuf]) {
    let names: Vec<_> = runs.iter().map(|run| run.name.clone()).collect();
    for (run, path) in runs.iter_mut().zip(paths) {
        let file = path.file_name().unwrap_or_default().display();
        if run.name.is_empty() || (names.len() > 1 && run.name == run.target) {
            run.name = file.to_string();
        } else if names.iter().filter(|name| **name == run.name).count() > 1 {
            run.name = format!("{} ({file})", run.name);
        }
    }
}
