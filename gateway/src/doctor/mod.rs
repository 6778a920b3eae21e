//! `tpgate doctor`: checks the host against a configuration, and changes nothing.
//!
//! [`host`] and [`tools`] gather facts, [`needs`] says what the configuration asks for, and
//! [`checks`] compares the two without any I/O. [`trial`] tries the addresses and paths that a file names.

mod checks;
mod fact;
mod finding;
mod host;
mod needs;
mod router;
mod tools;
mod trial;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;

use crate::config::Config;
use finding::{Finding, Status};
use host::Host;
use needs::Needs;

/// The smallest valid configuration, which is checked when no file is given.
const DEFAULTS: &str = r#"
[[listener]]
protocol = "cattp"
bind = "127.0.0.1:6001"
backend = "default"

[backend.default]
servers = ["127.0.0.1:7000"]
"#;

#[derive(Debug, Args)]
pub(crate) struct Options {
    /// The configuration, in TOML. Without one, a CAT_TP listener with all defaults
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(options: &Options) -> anyhow::Result<ExitCode> {
    let config = match &options.config {
        Some(path) => Config::load(path)?,
        None => Config::parse("the defaults", DEFAULTS)?,
    };
    let needs = Needs::of(&config);
    let mut findings = checks::judge(&needs, &Host::inspect(&needs));
    if options.config.is_some() {
        findings.extend(trial::findings(&config));
        findings.extend(router::findings(&config));
    }
    let out = &mut io::stdout().lock();
    if options.json {
        writeln!(out, "{}", serde_json::json!({ "findings": findings }))?;
    } else {
        describe(&findings, out)?;
    }
    let has_failed = findings.iter().any(|finding| finding.status == Status::Failure);
    Ok(if has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

fn describe(findings: &[Finding], out: &mut impl Write) -> io::Result<()> {
    let width = findings.iter().map(|finding| finding.check.len()).max().unwrap_or(0);
    for Finding { check, status, reason, remedy } in findings {
        writeln!(out, "{:7}  {check:width$}  {reason}", status.name())?;
        if let Some(remedy) = remedy {
            writeln!(out, "{:7}  {:width$}    {remedy}", "", "")?;
        }
    }
    let count = |status| findings.iter().filter(|finding| finding.status == status).count();
    let [ok, warnings, failures] = [Status::Ok, Status::Warning, Status::Failure].map(count);
    writeln!(out, "\nok: {ok}, warnings: {warnings}, failures: {failures}")
}
