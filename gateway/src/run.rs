//! `tpgate run`: the control thread, from the first bind to the exit status.

use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use crossbeam::channel::{Receiver, after, bounded, never, select};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR2};
use signal_hook::iterator::Signals;
use tracing::{error, info, warn};

use crate::config::Config;
use crate::logging::Logger;
use crate::runtime::Gateway;

/// How long the resets of aborted flows may take to reach the backends.
const ABORT_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) fn run(config: Config) -> Result<ExitCode> {
    let _logger = Logger::start(config.log).context("cannot start logging")?;
    Ok(match serve(config) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            error!("{error:#}");
            ExitCode::FAILURE
        }
    })
}

fn serve(config: Config) -> Result<()> {
    let stops = watch_signals().context("cannot handle signals")?;
    let drain_timeout = config.runtime.drain_timeout;
    let mut gateway = Gateway::start(config)?;
    wait(&mut gateway, &stops, None)?;

    info!(timeout = %humantime::format_duration(drain_timeout), "draining");
    gateway.drain();
    wait(&mut gateway, &stops, Some(drain_timeout))?;
    if !gateway.is_finished() {
        warn!("resetting the flows that are left");
        gateway.abort();
        wait(&mut gateway, &never(), Some(ABORT_TIMEOUT))?;
    }
    if !gateway.is_finished() {
        warn!("exiting with data that the backends have not read");
    }
    gateway.stop()?;
    info!("stopped");
    Ok(())
}

/// Returns on a signal to stop, after `timeout`, or once every shard has finished.
fn wait(gateway: &mut Gateway, stops: &Receiver<()>, timeout: Option<Duration>) -> Result<()> {
    let timeout = timeout.map_or_else(never, after);
    let notices = gateway.notices();
    while !gateway.is_finished() {
        select! {
            recv(notices) -> notice => gateway.handle(notice?)?,
            recv(stops) -> _ => break,
            recv(timeout) -> _ => break,
        }
    }
    Ok(())
}

/// The channel gets one message for each SIGTERM or SIGINT.
fn watch_signals() -> std::io::Result<Receiver<()>> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGUSR2])?;
    let (stop, stops) = bounded(2);
    thread::Builder::new().name("signals".into()).spawn(move || {
        for signal in &mut signals {
            match signal {
                SIGHUP => warn!(
                    signal = "SIGHUP",
                    "reloading is not supported by this version; restart instead"
                ),
                SIGUSR2 => warn!(
                    signal = "SIGUSR2",
                    "upgrading is not supported by this version; restart instead"
                ),
                _ => drop(stop.try_send(())),
            }
        }
    })?;
    Ok(stops)
}
