//! What is sent over a link, and how it is measured.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};

use super::path::Path;
use super::site::Site;
use crate::compare::lab::Lab;
use crate::compare::stream::Stream;
use crate::compare::suite::Sample;

const READING_INTERVAL: Duration = Duration::from_millis(100);
/// Enough for several lost packets in a row.
const TIMEOUT: Duration = Duration::from_secs(40);
const ECHO_PAUSE: Duration = Duration::from_millis(20);
const FETCH_BYTES: u64 = 1_000_000;
const FETCHES: usize = 3;
/// The link is idle for this long before each fetch.
const FETCH_PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Workload {
    Bulk,
    /// Bulk, beside a transfer with the kernel's CUBIC.
    Neighbour,
    /// Bulk, beside a connection that exchanges single bytes.
    Echo,
    /// Short downloads on a link that has just been used.
    Fetch,
}

impl Workload {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Bulk => "bulk",
            Self::Neighbour => "neighbour",
            Self::Echo => "echo",
            Self::Fetch => "fetch",
        }
    }

    /// The sample's value is a goodput in Mbit/s.
    pub(super) fn run(
        self,
        lab: &Lab,
        site: &Site,
        path: Path,
        window: Duration,
    ) -> anyhow::Result<Sample> {
        match self {
            Self::Bulk => {
                let [value] = goodputs(lab, [site.start_bulk(lab)?], path, window)?;
                Ok(Sample { value, details: Vec::new() })
            }
            Self::Neighbour => {
                let streams = [site.start_neighbour(lab)?, site.start_bulk(lab)?];
                let [neighbour, value] = goodputs(lab, streams, path, window)?;
                let share = 100.0 * neighbour / path.mean_mbit_per_s();
                Ok(Sample { value, details: vec![("neighbour_percent", share)] })
            }
            Self::Echo => echo_beside_bulk(lab, site, path, window),
            Self::Fetch => fetch_when_warm(lab, site, path, window),
        }
    }
}

/// In Mbit/s, after a warm-up of half the window.
fn goodputs<const N: usize>(
    lab: &Lab,
    mut streams: [Stream; N],
    path: Path,
    window: Duration,
) -> anyhow::Result<[f64; N]> {
    let start = Instant::now() + window / 2;
    let mut readings = [const { Vec::new() }; N];
    for step in 0..window.div_duration_f64(READING_INTERVAL) as u32 {
        let check = || streams.iter_mut().try_for_each(|stream| stream.received().map(drop));
        lab.sleep_until(start + READING_INTERVAL * step, check)?;
        for (stream, readings) in streams.iter_mut().zip(&mut readings) {
            readings.push((start.elapsed().as_secs_f64(), stream.received()? as f64));
        }
    }
    let rate = if path.swings() { rise_between_halves } else { slope };
    Ok(readings.map(|readings| rate(&readings) * 8e-6))
}

/// By least squares. A repaired loss releases a round trip of data at once, so the difference
/// between the first and the last reading would depend on what happens just there.
fn slope(points: &[(f64, f64)]) -> f64 {
    let mean_x = points.iter().map(|(x, _)| x).sum::<f64>() / points.len() as f64;
    let first_y = points.first().map_or(0.0, |&(_, y)| y);
    let covariance: f64 = points.iter().map(|(x, y)| (x - mean_x) * (y - first_y)).sum();
    covariance / points.iter().map(|(x, _)| (x - mean_x).powi(2)).sum::<f64>()
}

/// The mean slope from each point to the one half of the points later. That is one period of a rate
/// that swings, so the result does not depend on the phase, as a fitted line would.
fn rise_between_halves(points: &[(f64, f64)]) -> f64 {
    let pairs = points.iter().zip(&points[points.len() / 2..]);
    let (x, y) = pairs.fold((0.0, 0.0), |(x, y), (a, b)| (x + b.0 - a.0, y + b.1 - a.1));
    y / x
}

fn echo_beside_bulk(
    lab: &Lab,
    site: &Site,
    path: Path,
    window: Duration,
) -> anyhow::Result<Sample> {
    let mut client = connect(site)?;
    let mut server = accept(lab, site)?;
    let bulk = site.start_bulk(lab)?;
    let (start, mut times) = (Instant::now() + window / 2, Vec::new());
    let [value] = thread::scope(|scope| {
        let goodput = scope.spawn(move || goodputs(lab, [bulk], path, window));
        lab.sleep_until(start, || Ok(()))?;
        while times.is_empty() || !goodput.is_finished() {
            let sent = Instant::now();
            client.write_all(&[0])?;
            server.read_exact(&mut [0]).context("the echo's request did not arrive")?;
            server.write_all(&[0])?;
            client.read_exact(&mut [0]).context("the echo did not come back")?;
            times.push(sent.elapsed().div_duration_f64(path.round_trip()));
            thread::sleep(ECHO_PAUSE);
        }
        goodput.join().map_err(|_| anyhow!("a thread failed"))?
    })?;
    let details = vec![
        ("echo_median_round_trips", percentile(&mut times, 50)),
        ("echo_p95_round_trips", percentile(&mut times, 95)),
    ];
    Ok(Sample { value, details })
}

fn fetch_when_warm(lab: &Lab, site: &Site, path: Path, window: Duration) -> anyhow::Result<Sample> {
    site.match_congestion_control()?;
    let warm_up = path.mean_mbit_per_s() / 8e-6 * (window / 4).as_secs_f64();
    fetch(lab, site, warm_up as u64)?;
    let mut times = Vec::new();
    for _ in 0..FETCHES {
        lab.sleep_until(Instant::now() + FETCH_PAUSE, || Ok(()))?;
        times.push(fetch(lab, site, FETCH_BYTES)?.as_secs_f64());
    }
    let seconds = percentile(&mut times, 50);
    Ok(Sample { value: FETCH_BYTES as f64 * 8e-6 / seconds, details: vec![("fetch_s", seconds)] })
}

/// The time from a client's `connect` to the last byte of the answer to its request.
fn fetch(lab: &Lab, site: &Site, bytes: u64) -> anyhow::Result<Duration> {
    let start = Instant::now();
    let mut client = connect(site)?;
    client.write_all(&[0])?;
    let mut server = accept(lab, site)?;
    server.read_exact(&mut [0]).context("the request did not arrive")?;
    // The thread ends once it has written all, or when the client has gone.
    thread::spawn(move || io::copy(&mut io::repeat(0).take(bytes), &mut server));
    let (mut buffer, mut received) = (vec![0; 1 << 16], 0);
    while received < bytes {
        ensure!(!lab.is_interrupted(), "interrupted");
        let len = client.read(&mut buffer).context("the download failed")?;
        ensure!(len > 0, "the download ended after {received} bytes");
        received += len as u64;
    }
    Ok(start.elapsed())
}

fn connect(site: &Site) -> anyhow::Result<TcpStream> {
    let (client, server) = site.client()?;
    client.connect_timeout(&server.into(), TIMEOUT).context("cannot connect")?;
    interactive(client.into())
}

fn accept(lab: &Lab, site: &Site) -> anyhow::Result<TcpStream> {
    site.sink.set_nonblocking(true)?;
    let mut accepted = None;
    lab.wait(TIMEOUT, || {
        accepted = site.sink.accept().ok();
        Ok(accepted.is_some())
    })
    .context("the connection did not reach the server")?;
    interactive(accepted.context("the server has no connection")?.0)
}

fn interactive(stream: TcpStream) -> anyhow::Result<TcpStream> {
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    Ok(stream)
}

fn percentile(values: &mut [f64], percent: usize) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() * percent / 100]
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use super::*;

    #[test]
    fn a_stall_at_the_end_hardly_moves_the_slope() {
        let points: Vec<_> = (0..=400).map(|n| (f64::from(n), f64::from(7 * n.min(388)))).collect();
        assert!((slope(&points) - 7.0).abs() < 0.03);
        assert_eq!(slope(&[(0.0, 5.0), (1.0, 5.0)]), 0.0);
    }

    #[test]
    fn the_phase_of_a_swing_does_not_move_its_mean() {
        for phase in [0.0, 1.0, 2.5] {
            let point = |x: f64| (x, 15.0 * x + 300.0 * (TAU * x / 200.0 + phase).sin());
            let points: Vec<_> = (0..400).map(f64::from).map(point).collect();
            assert!((rise_between_halves(&points) - 15.0).abs() < 1e-9);
        }
    }
}
