//! A line of JSON for each flow that has ended, written by a thread of its own.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use crossbeam::channel::{Receiver, Sender, bounded};
use tpgate_shard::{FlowInfo, FlowState};

use crate::config::Log;
use crate::ctl_protocol::FlowRecord;
use crate::record_file::RecordFile;

/// Records that may wait for the file. Further ones are counted and dropped.
const QUEUED_RECORDS: usize = 16_384;
const RECORDS_PER_WRITE: usize = 256;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);
/// The digits of an ICCID that name its industry, country and issuer.
const ISSUER_DIGITS: usize = 6;
const SHORTEST_ICCID: usize = 17;

/// The thread that writes the records. It ends when the last sender is dropped.
pub(crate) struct Recorder {
    pub(crate) sender: Sender<FlowInfo>,
    done: Receiver<()>,
}

impl Recorder {
    pub(crate) fn start(log: &Log) -> Result<Option<Self>> {
        let Some(path) = &log.flows else { return Ok(None) };
        let remedy = "choose a folder that the gateway may write to";
        let mut file = RecordFile::open(path)
            .with_context(|| format!("cannot open {} for `flows`; {remedy}", path.display()))?;
        let ((sender, records), (finish, done)) = (bounded(QUEUED_RECORDS), bounded(0));
        let masks = log.mask_identities;
        thread::Builder::new().name("records".into()).spawn(move || {
            while let Ok(first) = records.recv() {
                let batch =
                    std::iter::once(first).chain(records.try_iter().take(RECORDS_PER_WRITE));
                file.append(batch.map(|info| line(&info, masks)).collect::<String>().as_bytes());
            }
            drop(finish);
        })?;
        Ok(Some(Self { sender, done }))
    }

    /// Waits briefly for the queued records to be written. Call it after the shards have stopped.
    pub(crate) fn finish(self) {
        drop(self.sender);
        let _ = self.done.recv_timeout(FLUSH_TIMEOUT);
    }
}

fn line(info: &FlowInfo, masks: bool) -> String {
    let mut record = record(info);
    if masks {
        record.identity = mask(&record.identity);
    }
    serde_json::to_string(&record).unwrap_or_default() + "\n"
}

fn mask(identity: &str) -> String {
    let is_iccid = identity.starts_with("89") && identity.len() >= SHORTEST_ICCID;
    let kept = if is_iccid { ISSUER_DIGITS } else { 0 };
    format!("{}{}", &identity[..kept], "*".repeat(identity.len() - kept))
}

pub(crate) fn record(info: &FlowInfo) -> FlowRecord {
    let time = |time| humantime::format_rfc3339_millis(time).to_string();
    let (state, reason) = match info.state {
        FlowState::Opening => ("opening", None),
        FlowState::Open => ("open", None),
        FlowState::Ended(reason) => ("ended", Some(<&str>::from(reason).to_owned())),
        _ => ("closing", None),
    };
    FlowRecord {
        flow: format!("{}-{}", info.shard, info.id),
        listener: info.listener.clone(),
        protocol: info.protocol.into(),
        identity: info.identity.to_string(),
        peer: info.peer,
        local: info.local,
        source: info.source,
        peer_port: info.ports.peer,
        local_port: info.ports.local,
        backend: info.backend.clone(),
        server: info.server.clone(),
        state: state.into(),
        began: time(info.time - info.age),
        ended: reason.is_some().then(|| time(info.time)),
        duration_ms: info.age.as_millis() as u64,
        bytes_from_peer: info.bytes_in,
        bytes_to_peer: info.bytes_out,
        retransmissions: info.retransmissions,
        round_trip_us: info.round_trip.map(|it| it.as_micros() as u64),
        reason,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_mask_leaves_only_the_issuer() {
        let masked = ["8949012345678901234", "8901", ""].map(super::mask);
        assert_eq!(masked, ["894901*************", "****", ""]);
    }
}
