//! The script: a line of compact commands for each packet, and the data that it has to return.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use tpgate_text::parse_hex;
use tpgate_transport::Identity;

pub(crate) const MAX_STEPS: usize = 9999;

pub(crate) struct Step {
    commands: String,
    expected: Option<String>,
}

pub(crate) fn read(path: &Path) -> Result<Vec<Step>> {
    let mut steps = Vec::new();
    for (line, number) in tpgate_text::file::read_lossy(path, 16)?.lines().zip(1..) {
        let mut parts =
            line.split('#').next().unwrap_or_default().splitn(2, "=>").map(str::to_owned);
        let step = Step { commands: parts.next().unwrap_or_default(), expected: parts.next() };
        for text in step.expected.iter().chain([&step.commands]) {
            fill_in(text, &Identity::default()).with_context(|| format!("line {number}"))?;
        }
        if !step.commands.trim().is_empty() {
            steps.push(step);
        }
    }
    ensure!(
        (1..=MAX_STEPS).contains(&steps.len()),
        "give it from 1 to {MAX_STEPS} lines of commands"
    );
    Ok(steps)
}

impl Step {
    pub(crate) fn commands(&self, iccid: &Identity) -> Result<Vec<u8>> {
        fill_in(&self.commands, iccid)
    }

    pub(crate) fn check(&self, response: &[u8], iccid: &Identity) -> Result<()> {
        let data = data_of(response)?;
        if let Some(expected) = &self.expected {
            ensure!(data == fill_in(expected, iccid)?, "wrong data");
        }
        Ok(())
    }
}

/// The data of a compact response whose last command has worked.
pub(crate) fn data_of(response: &[u8]) -> Result<&[u8]> {
    let (&[_count, high, low], data) = response.split_first_chunk().context("no status word")?;
    ensure!(matches!(high, 0x90 | 0x91 | 0x9F | 0x61), "status word {high:02x}{low:02x}");
    Ok(data)
}

fn fill_in(text: &str, iccid: &Identity) -> Result<Vec<u8>> {
    Ok(parse_hex(&text.replace("{iccid}", &format!("{:f<20}", hex::encode(iccid.as_bytes()))))?)
}
