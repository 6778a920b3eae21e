//! The run so far as Prometheus metrics, served over HTTP.

use std::fmt::{self, Display, Formatter};
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::live::{Live, Snapshot};
use crate::result::Histogram;

/// One scrape is served at a time, so a silent client holds the next one up for no longer than this.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_REQUEST_BYTES: usize = 8 << 10;
const PREFIX: &str = "tpgate_bench";
/// In seconds.
const BUCKETS: [f64; 19] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    5.0, 10.0, 30.0, 60.0, 300.0,
];

/// Serves until the process ends, and returns the address that it listens on.
pub(super) fn serve(address: SocketAddr, live: Arc<Live>) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind(address)?;
    let address = listener.local_addr()?;
    thread::Builder::new().name("metrics".into()).spawn(move || {
        for stream in listener.incoming() {
            // The pause keeps a lack of descriptors from taking a CPU away from the load.
            if stream.and_then(|stream| answer(stream, &live)).is_err() {
                thread::sleep(Duration::from_millis(10));
            }
        }
    })?;
    Ok(address)
}

fn answer(mut stream: TcpStream, live: &Live) -> io::Result<()> {
    let (status, body) = match asks_for_metrics(&mut stream)? {
        true => ("200 OK", Exposition(&live.sum()).to_string()),
        false => ("404 Not Found", "Only GET /metrics is served here.\n".to_owned()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    );
    stream.set_write_timeout(Some(REQUEST_TIMEOUT))?;
    stream.write_all(response.as_bytes())
}

fn asks_for_metrics(stream: &mut TcpStream) -> io::Result<bool> {
    let (mut bytes, mut len) = ([0; MAX_REQUEST_BYTES], 0);
    let deadline = Instant::now() + REQUEST_TIMEOUT;
    loop {
        // A timeout of zero is an error, which ends the request at its deadline.
        stream.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        match stream.read(&mut bytes[len..])? {
            0 => return Ok(false),
            more => len += more,
        }
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&bytes[..len]).map_err(io::Error::other)?.is_complete() {
            let path = request.path.and_then(|path| path.split('?').next());
            return Ok((request.method, path) == (Some("GET"), Some("/metrics")));
        }
    }
}

struct Exposition<'a>(&'a Snapshot);

impl Display for Exposition<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Snapshot { totals, whole } = self.0;
        let (volume, timings) = (&totals.volume, &totals.timings);
        for (name, help, value) in [
            ("open_flows", "Flows that are open now.", whole.open_flows),
            ("exchanges_total", "Requests that got their correct reply.", whole.exchanges),
            ("flows_attempted_total", "Handshakes that were begun.", totals.attempted),
            ("flows_opened_total", "Handshakes that were completed.", totals.opened),
            ("retransmissions_total", "Packets that cards sent again.", whole.retransmissions),
            ("queued_total", "Requests or sessions that found every flow busy.", totals.queued),
            ("packets_sent_total", "Packets to the server.", volume.packets_sent),
            ("packets_received_total", "Packets from the server.", volume.packets_received),
            ("payload_sent_bytes_total", "SDU bytes to the server.", volume.bytes_sent),
            ("payload_received_bytes_total", "SDU bytes from the server.", volume.bytes_received),
        ] {
            family(f, name, if name.ends_with("_total") { "counter" } else { "gauge" }, help)?;
            writeln!(f, "{PREFIX}_{name} {value}")?;
        }
        family(f, "failures_total", "counter", "Failed exchanges and sessions, by reason.")?;
        for (reason, count) in &totals.errors {
            writeln!(f, "{PREFIX}_failures_total{{reason=\"{reason}\"}} {count}")?;
        }
        for (name, help, times) in [
            ("exchange_seconds", "The latency of exchanges.", &whole.latency),
            ("handshake_seconds", "The time that handshakes took.", &timings.handshake),
            ("session_seconds", "The time that completed sessions took.", &timings.session),
            ("lag_seconds", "How late the generator began what was due.", &timings.lag),
        ] {
            family(f, name, "histogram", help)?;
            histogram(f, name, "", times)?;
        }
        family(f, "step_seconds", "histogram", "The latency of each step of the script.")?;
        (1..).zip(&timings.steps).try_for_each(|(number, times): (u32, _)| {
            histogram(f, "step_seconds", &format!("step=\"{number}\""), times)
        })
    }
}

fn family(f: &mut Formatter<'_>, name: &str, kind: &str, help: &str) -> fmt::Result {
    writeln!(f, "# HELP {PREFIX}_{name} {help}\n# TYPE {PREFIX}_{name} {kind}")
}

fn histogram(f: &mut Formatter<'_>, name: &str, label: &str, times: &Histogram) -> fmt::Result {
    let Histogram(times) = times;
    let (first, only) = match label {
        "" => Default::default(),
        _ => (format!("{label},"), format!("{{{label}}}")),
    };
    for bound in BUCKETS {
        let count = times.count_between(0, (bound * 1e9) as u64);
        writeln!(f, "{PREFIX}_{name}_bucket{{{first}le=\"{bound}\"}} {count}")?;
    }
    writeln!(f, "{PREFIX}_{name}_bucket{{{first}le=\"+Inf\"}} {}", times.len())?;
    writeln!(f, "{PREFIX}_{name}_sum{only} {}", times.mean() * times.len() as f64 / 1e9)?;
    writeln!(f, "{PREFIX}_{name}_count{only} {}", times.len())
}
