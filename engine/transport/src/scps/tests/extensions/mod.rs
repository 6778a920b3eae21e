//! The extensions of SCPS-TP, clause by clause.

mod best_effort;
mod capabilities;
mod checksum;
mod compression;
mod congestion;
mod datagrams;
mod outage;
mod precedence;
mod rate;
mod records;
mod reference;
mod routes;
mod snack;
mod transactions;

use std::time::Duration;

use super::host::{Host, route, settings_on};
use crate::scps::{Congestion, RouteSettings, Settings};

/// The fields of a peer's SYN that offers both forms of SNACK, with segments of 1,000 bytes.
const SNACK: &str = "mss=1000 scps=6000";

fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// ESTABLISHED by a handshake that measures 100 ms, which makes the timeout 1,100 ms.
fn open(settings: Settings, syn_fields: &str) -> Host {
    let mut host = Host::listening(settings);
    host.on(&format!("S 0 {syn_fields}"), &["S. 0 ack=1"]);
    host.wait(100);
    host.on(". 1 ack=1", &[]);
    host
}

fn open_on(route: RouteSettings) -> Host {
    open(settings_on(route), SNACK)
}

/// Rate control that holds no script back.
fn unhindered() -> RouteSettings {
    RouteSettings { congestion: Congestion::Rate, rate: Some(1 << 40), ..route() }
}

impl Host {
    /// The numbers of the data segments that it sends now.
    fn numbers(&mut self) -> Vec<u32> {
        let packets = self.packets().into_iter().filter(|packet| !packet.data.is_empty());
        packets.map(|packet| packet.seq.wrapping_sub(self.notation.ours)).collect()
    }

    /// Queues `len` bytes, and returns how many segments go at once.
    fn burst(&mut self, len: usize) -> usize {
        self.queue(len).unwrap();
        self.numbers().len()
    }

    /// Takes a segment, and returns the numbers of the data that it draws.
    fn draws(&mut self, segment: &str) -> Vec<u32> {
        self.receive(segment).unwrap();
        self.numbers()
    }

    /// Takes the peer's full segments of these ranks, counted from 0, as one batch.
    fn receive_ranks(&mut self, ranks: impl IntoIterator<Item = u32>) {
        for rank in ranks {
            self.receive(&format!(". {}+1000 ack=1", rank * 1000 + 1)).unwrap();
        }
    }

    /// Runs the clock for `millis`, whatever is sent.
    fn skip(&mut self, millis: u64) {
        let end = self.now + self::millis(millis);
        while self.now < end {
            self.run((end - self.now).as_micros().div_ceil(1000) as u64);
        }
    }

    fn sdu_lens(&self) -> Vec<usize> {
        self.sdus.iter().map(Vec::len).collect()
    }

    /// The value of a field in the one segment that it sends now, which is `expected`.
    #[track_caller]
    fn field_of(&mut self, expected: &str, name: &str) -> String {
        let output = self.output();
        assert!(output.len() == 1 && super::notation::matches(&output[0], expected), "{output:?}");
        let value = output[0].split(' ').find_map(|field| field.strip_prefix(&format!("{name}=")));
        value.unwrap().to_owned()
    }
}
