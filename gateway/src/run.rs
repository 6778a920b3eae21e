//! `tpgate run`: the control thread, from the first bind to the exit status.

use std::fmt::Display;
use std::path::Path;
use std::process::{self, ExitCode};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam::channel::{Receiver, after, bounded, never, select};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2, SIGXFSZ};
use signal_hook::iterator::Signals;
use tracing::{error, info, warn};

use crate::config::Config;
use crate::ctl_protocol::Change;
use crate::logging::Logger;
use crate::runtime::Gateway;
use crate::runtime::inheritance::Inheritance;
use crate::runtime::upgrade::Program;

/// How long the resets of aborted flows may take to reach the backends.
const ABORT_TIMEOUT: Duration = Duration::from_secs(2);
/// How often a listener that a reload has removed is checked for flows.
const RETIRED_POLL: Duration = Duration::from_millis(250);

pub(crate) fn run(path: &Path) -> Result<ExitCode> {
    let inheritance = Inheritance::receive()?;
    let reporter = inheritance.as_ref().map(Inheritance::failure_reporter);
    let report = |cause: &dyn Display| reporter.iter().for_each(|report| report(cause));
    let config = Config::load(path).inspect_err(|error| report(error))?;
    let _logger = Logger::start(&config.log).context("cannot start logging")?;
    Ok(match run_gateway(config, inheritance, path) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            error!("{error:#}");
            report(&error);
            ExitCode::FAILURE
        }
    })
}

fn run_gateway(config: Config, inheritance: Option<Inheritance>, path: &Path) -> Result<()> {
    let signals = watch_signals().context("cannot handle signals")?;
    let program = Program::find().context("cannot find this program's file")?;
    let mut gateway = Gateway::start(config, inheritance)?;
    tell_systemd(&[NotifyState::Ready]);
    serve(&mut gateway, &signals, path, &program)?;

    if !gateway.is_finished() {
        if !gateway.shared().is_superseded() {
            tell_systemd(&[NotifyState::Stopping]);
        }
        let timeout = gateway.config().runtime.drain_timeout;
        info!(timeout = %humantime::format_duration(timeout), "draining");
        gateway.drain();
        wait(&mut gateway, &signals, timeout)?;
    }
    if !gateway.is_finished() {
        warn!("resetting the flows that are left");
        gateway.abort();
        wait(&mut gateway, &never(), ABORT_TIMEOUT)?;
    }
    if !gateway.is_finished() {
        warn!("exiting with data that the backends have not read");
    }
    gateway.stop()?;
    info!("stopped");
    Ok(())
}

/// Returns on a signal to stop, or when this process has been replaced and its time is up.
fn serve(
    gateway: &mut Gateway,
    signals: &Receiver<i32>,
    path: &Path,
    program: &Program,
) -> Result<()> {
    let (notices, orders) = (gateway.notices(), gateway.shared().orders.1.clone());
    let mut superseded_at: Option<Instant> = None;
    while !(gateway.must_stop() || (superseded_at.is_some() && gateway.is_finished())) {
        let timeout = gateway.config().runtime.upgrade_timeout;
        let deadline = superseded_at.zip(timeout).map(|(since, timeout)| since + timeout);
        let retired = if gateway.has_retired_sockets() { after(RETIRED_POLL) } else { never() };
        select! {
            recv(notices) -> notice => gateway.handle(notice?)?,
            recv(orders) -> order => match order? {
                order if order.change == Change::Upgrade => gateway.upgrade(program, Some(order)),
                order => order.answer(reload(gateway, path).map(|()| process::id())),
            },
            recv(retired) -> _ => gateway.close_retired_sockets(),
            recv(deadline.map_or_else(never, crossbeam::channel::at)) -> _ => break,
            recv(signals) -> signal => match signal? {
                SIGHUP => drop(reload(gateway, path)),
                SIGUSR1 => gateway.reopen(),
                SIGUSR2 => gateway.upgrade(program, None),
                // The write that has passed the limit on a file's size fails, as on a full disk.
                SIGXFSZ => {}
                _ => break,
            },
        }
        let is_superseded = gateway.shared().is_superseded();
        superseded_at = is_superseded.then(|| superseded_at.unwrap_or_else(Instant::now));
    }
    Ok(())
}

fn reload(gateway: &mut Gateway, path: &Path) -> Result<(), String> {
    // systemd goes by the newest process.
    if gateway.shared().is_superseded() {
        return gateway.reload(path);
    }
    let began = NotifyState::monotonic_usec_now().map_err(|error| error.to_string())?;
    tell_systemd(&[NotifyState::Reloading, began]);
    let outcome = gateway.reload(path);
    tell_systemd(&[NotifyState::Ready]);
    outcome
}

/// Returns on a signal to stop, after `timeout`, or once every shard has finished.
fn wait(gateway: &mut Gateway, signals: &Receiver<i32>, timeout: Duration) -> Result<()> {
    let (notices, timeout) = (gateway.notices(), after(timeout));
    while !gateway.is_finished() {
        select! {
            recv(notices) -> notice => gateway.handle(notice?)?,
            recv(timeout) -> _ => break,
            recv(signals) -> signal => if matches!(signal?, SIGTERM | SIGINT) {
                break;
            },
        }
    }
    Ok(())
}

/// Has no effect unless systemd started this process.
fn tell_systemd(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        warn!(%error, "cannot notify systemd");
    }
}

fn watch_signals() -> std::io::Result<Receiver<i32>> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGUSR1, SIGUSR2, SIGXFSZ])?;
    let (sender, receiver) = bounded(0);
    let forward = move || signals.forever().try_for_each(|signal| sender.send(signal));
    thread::Builder::new().name("signals".into()).spawn(forward)?;
    Ok(receiver)
}
