//! The gateway's own instructions, which a busy machine does not change.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, ensure};

use super::idle::{ICCIDS, at_most};
use crate::compare::gateway;
use crate::compare::lab::{Core, Lab, find_program, free_udp_address};
use crate::compare::rig::start_mux_backend;
use crate::compare::suite::{Better, Contender, Sample, Suite};
use crate::compare::window::result_of;

const CARDS: u64 = 512;
const SIZE: u64 = 128;
/// Callgrind slows the gateway some fifty times, so its timers are set as much longer.
const LISTENER: &str =
    "cattp.ack_delay = '2s'\ncattp.min_timeout = '15s'\ncattp.initial_timeout = '15s'";
const TIMEOUT: Duration = Duration::from_secs(300);

/// What is counted.
#[derive(Clone, Copy, Debug)]
enum Work {
    Exchange,
    Session,
}

/// The totals of one run.
struct Count {
    instructions: u64,
    packets: u64,
}

pub(super) fn suite() -> Suite {
    Suite {
        name: "instructions",
        method: "The whole gateway runs on epoll under callgrind, for a short and a long run, and the\n\
                 figure is their difference. 512 cards with a UDP address each exchange 128 bytes with\n\
                 a backend in mux mode. A session is a handshake, five exchanges and a close. The\n\
                 slowed gateway always finds full batches, and none of its timers fires.",
        unit: "user instructions",
        better: Better::Less,
        rounds: 1,
        targets: vec![at_most(&Work::Exchange, 2500.0)],
        contenders: vec![Box::new(Work::Exchange), Box::new(Work::Session)],
        ..Suite::default()
    }
}

impl Work {
    /// The sessions of a run that is `scale` times the short one, and the exchanges of each.
    fn size(self, scale: u64) -> (u64, u64) {
        match self {
            Self::Exchange => (CARDS, 100 * scale),
            Self::Session => (10 * CARDS * scale, 5),
        }
    }

    fn units(self, scale: u64) -> u64 {
        match (self, self.size(scale)) {
            (Self::Exchange, (sessions, exchanges)) => sessions * exchanges,
            (Self::Session, (sessions, _)) => sessions,
        }
    }

    fn count(self, lab: &Lab, scale: u64) -> anyhow::Result<Count> {
        let ((_backend, backend), address) = (start_mux_backend(lab)?, free_udp_address()?);
        let sections = gateway::mux_listener("cattp", address, backend).replacen(
            "\n\n",
            &format!("\n{LISTENER}\n\n"),
            1,
        );
        let profile = format!("--callgrind-out-file={}/callgrind.%p", lab.folder().display());
        let mut valgrind = valgrind()?;
        valgrind.args(["--tool=callgrind", &profile]).arg(&lab.tpgate);
        let (mut server, _) =
            gateway::start_by(valgrind, lab, "epoll", "", gateway::CROWDED_SOURCE, &sections)?;

        // All sessions are due within a tenth of a second, and wait for a free card.
        let (sessions, repeat) = self.size(scale);
        let scenario = format!(
            "flows = {CARDS}\narrival_rate = {}\nduration = '100ms'\nrepeat = {repeat}\nsize = {SIZE}\n\
             timeout = '5m'\n{ICCIDS}\n[[profile]]\nretransmit_timeout = '15s'",
            10 * sessions
        );
        let mut command =
            lab.bench(&format!("load cattp://{address} --sockets {CARDS} --json --scenario"));
        command.arg(lab.write_file("scenario.toml", &scenario)?);
        let mut load = lab.start("load", &command, Core::Others)?;
        lab.wait(TIMEOUT, || server.ensure_running().and(load.has_finished()))?;
        let traffic = result_of(lab, load)?.traffic;
        let exchanges = traffic.payload_bytes_received / SIZE;
        ensure!(
            exchanges == sessions * repeat,
            "there were {exchanges} exchanges, not {}",
            sessions * repeat
        );

        server.terminate()?;
        lab.wait(TIMEOUT, || server.has_finished())?;
        let instructions = collected(&server.log()).context("callgrind gave no count")?;
        Ok(Count { instructions, packets: traffic.packets_sent + traffic.packets_received })
    }
}

impl Contender for Work {
    fn name(&self) -> String {
        format!("{self:?}").to_lowercase()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        gateway::is_installed(lab)?;
        let version = valgrind()?.arg("--version").output()?.stdout;
        Ok(Some(String::from_utf8_lossy(&version).trim().to_owned()))
    }

    fn measure(&self, lab: &Lab, _: Duration) -> anyhow::Result<Sample> {
        let (short, long) = (self.count(lab, 1)?, self.count(lab, 3)?);
        let units = (self.units(3) - self.units(1)) as f64;
        let each = |total: fn(&Count) -> u64| (total(&long) as f64 - total(&short) as f64) / units;
        Ok(Sample {
            value: each(|it| it.instructions),
            details: vec![("packets", each(|it| it.packets))],
        })
    }
}

fn valgrind() -> anyhow::Result<Command> {
    find_program("valgrind")
        .map(Command::new)
        .context("there is no valgrind: `apt install valgrind`")
}

/// The count in the line `==PID== Collected : COUNT`.
fn collected(log: &str) -> Option<u64> {
    log.lines().find_map(|line| line.split_once("== Collected :")?.1.trim().parse().ok())
}
