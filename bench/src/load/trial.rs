//! One run of a plan: its threads, and what they have counted.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, SystemTime};
use std::{io, panic};

use anyhow::{Context, anyhow};
use tpgate_io::{Epoll, Io, Uring, Waker};

use super::abort::lost_threshold;
use super::carriers::Carriers;
use super::client::Client;
use super::plan::Plan;
use super::progress::Progress;
use super::series::Series;
use super::shared::Shared;
use super::sorted::Sorted;
use super::stats::{Failure, Totals};
use super::summary::summarise;
use super::worker::Worker;
use crate::campaign::Campaign;
use crate::result::RunResult;
use crate::scenario::Time;

const POLL: Duration = Duration::from_millis(100);

pub(super) fn run<P: Client>(
    plan: &Plan,
    signal: &AtomicUsize,
    log: Option<&mut dyn io::Write>,
) -> anyhow::Result<RunResult> {
    let carriers = &Carriers::open(plan)?;
    let wakers = (0..plan.threads).map(|_| Waker::new()).collect::<Result<_, _>>()?;
    let (sender, samples) = crossbeam::channel::unbounded();
    let (shared, started_at) = (&Shared::new(wakers, signal, sender), SystemTime::now());
    let (mut series, progress) = (Series::new(plan, log), Progress::new(plan));
    plan.live.iter().for_each(|live| live.reset());
    let mut aborted = None;
    let totals = beside_smsc(plan, shared, || {
        thread::scope(|scope| {
            let spawn = |index: usize| {
                let builder = thread::Builder::new().name(format!("load-{index}"));
                builder.spawn_scoped(scope, move || work::<P>(plan, shared, index, carriers))
            };
            let threads = (0..plan.threads).map(spawn).collect::<Result<Vec<_>, _>>();
            let threads = threads.inspect_err(|_| shared.give_up())?;
            while !threads.iter().all(ScopedJoinHandle::is_finished) {
                // Without a start, a thread has failed, and the others would wait for it.
                if shared.start().is_none() && threads.iter().any(ScopedJoinHandle::is_finished) {
                    shared.give_up();
                }
                if let Ok(sample) = samples.recv_timeout(POLL) {
                    series.add(&sample, shared);
                }
                if let (Some(grace), Some(live)) = (plan.scenario.abort_grace, &plan.live)
                    && !shared.must_stop()
                    && let Some(reason) = lost_threshold(plan, &live.sum().totals, grace)
                {
                    aborted = Some(reason);
                    shared.give_up();
                }
                progress.show(shared, series.intervals());
            }
            threads.into_iter().try_fold(Totals::default(), |mut totals, thread| {
                totals.merge(thread.join().unwrap_or_else(|panic| panic::resume_unwind(panic))?);
                io::Result::Ok(totals)
            })
        })
    });
    let totals = totals.context("the generator's I/O failed")?;
    samples.try_iter().for_each(|sample| series.add(&sample, shared));
    let interrupted = shared.is_interrupted();
    // If no push has woken a card, the funnel tells why, and the server was never tried.
    let was_tried =
        totals.attempted > 0 || !plan.campaign.as_deref().is_some_and(Campaign::is_pushed);
    if !shared.is_reached.load(Relaxed) && !interrupted && was_tried {
        return Err(unreachable::<P>(plan, &totals, Duration::from_nanos(shared.now())));
    }
    let since_1970 = started_at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    Ok(RunResult {
        started_at: humantime::format_rfc3339_seconds(started_at).to_string(),
        load_started_s: (since_1970 + Duration::from_nanos(shared.start().unwrap_or(0)))
            .as_secs_f64(),
        interrupted,
        aborted,
        intervals: series.finish(shared).context("cannot write the interval log")?,
        ..summarise(plan, &totals)
    })
}

/// Runs `load` while the plan's SMSC, if it has one, serves on a thread of its own.
fn beside_smsc(
    plan: &Plan,
    shared: &Shared<'_>,
    load: impl FnOnce() -> io::Result<Totals>,
) -> io::Result<Totals> {
    /// Stops the SMSC even if the load panics, since the scope waits for it.
    struct Stop<'a>(&'a Campaign);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.stop_smsc();
        }
    }

    let Some(campaign) = plan.campaign.as_deref().filter(|it| it.is_pushed()) else {
        return load();
    };
    let serve = || {
        let wake = || shared.wakers.iter().for_each(Waker::wake);
        campaign
            .run_smsc((plan.target.address, plan.target.port), &wake)
            .inspect_err(|_| shared.give_up())
    };
    thread::scope(|scope| {
        let smsc = thread::Builder::new().name("smsc".into()).spawn_scoped(scope, serve)?;
        let stop = Stop(campaign);
        let mut totals = load()?;
        drop(stop);
        totals.add_smsc(smsc.join().unwrap_or_else(|panic| panic::resume_unwind(panic))?);
        if campaign.funnel().pushed == Some(0) {
            totals.count_failures(Failure::NoPush, 1);
        }
        Ok(totals)
    })
}

fn work<P: Client>(
    plan: &Plan,
    shared: &Shared<'_>,
    index: usize,
    carriers: &Carriers,
) -> io::Result<Totals> {
    let (attachments, waker) = (&carriers.attachments[index], &shared.wakers[index]);
    let outcome = if plan.uses_uring {
        work_on::<P>(Uring::new(attachments, waker)?, plan, shared, index, carriers)
    } else {
        work_on::<P>(Epoll::new(attachments, waker)?, plan, shared, index, carriers)
    };
    outcome.inspect_err(|_| shared.give_up())
}

fn work_on<P: Client>(
    io: impl Io,
    plan: &Plan,
    shared: &Shared<'_>,
    index: usize,
    Carriers { sockets, mailboxes, .. }: &Carriers,
) -> io::Result<Totals> {
    match mailboxes {
        Some(mailboxes) => {
            let io = Sorted::new(io, index, sockets, mailboxes, &shared.wakers);
            Worker::<P, _>::new(io, plan, shared, index).run()
        }
        None => Worker::<P, _>::new(io, plan, shared, index).run(),
    }
}

fn unreachable<P: Client>(plan: &Plan, totals: &Totals, waited: Duration) -> anyhow::Error {
    let url = &plan.target.url;
    let waited = Time(Duration::from_secs(waited.as_secs().max(1)));
    let refusal = totals
        .errors
        .keys()
        .find(|reason| reason.starts_with("refused") || *reason == "incompatible");
    if let Some(reason) = refusal {
        let code = reason.strip_prefix("refused_").and_then(|it| u8::from_str_radix(it, 16).ok());
        let meaning = code.and_then(P::explain_refusal).map(|meaning| format!(": {meaning}"));
        anyhow!("{url} refused every flow ({reason}){}", meaning.unwrap_or_default())
    } else if totals.errors.contains_key("connection_refused") {
        anyhow!("nothing listens at {url}: its TCP connections were refused")
    } else if totals.errors.contains_key("connect_failed") {
        anyhow!("no TCP connection to {url} could be made: check the route and the firewall")
    } else if totals.errors.contains_key("connection_lost") && totals.discarded.is_empty() {
        anyhow!("{url} closed its TCP connections without an answer")
    } else if totals.attempted == 0 {
        anyhow!("no card was due within the run: raise the duration or the rate")
    } else if totals.discarded.is_empty() {
        anyhow!(
            "no answer from {url} within {waited}: check that a server listens there and that no \
             firewall is in the way, or raise --connect-timeout"
        )
    } else {
        anyhow!(
            "{url} does not seem to speak this protocol: packets were discarded as {:?}",
            totals.discarded
        )
    }
}
