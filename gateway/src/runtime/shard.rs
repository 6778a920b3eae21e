//! The thread of one shard.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::{Context, Result};
use core_affinity::CoreId;
use crossbeam::channel::Sender;
use tpgate_io::{Attachment, Epoll, Io, Uring, Waker};
use tpgate_shard::Shard;
use tracing::warn;

use super::{IoKind, Notice, Shared};
use crate::config::{IoChoice, Runtime};

struct Worker {
    shared: Arc<Shared>,
    index: usize,
    cpu: Option<usize>,
    secret: [u8; 16],
    /// One for each listener.
    sockets: Vec<Attachment>,
    waker: Waker,
    runtime: Runtime,
    notify: Sender<Notice>,
}

pub(super) fn spawn_all(
    shared: &Arc<Shared>,
    runtime: &Runtime,
    sockets: Vec<Vec<Attachment>>,
    wakers: &[Waker],
    notify: &Sender<Notice>,
) -> Result<()> {
    let mut cpus = tpgate_io::usable_cpus().allowed.into_iter().cycle();
    for (index, (sockets, waker)) in sockets.into_iter().zip(wakers).enumerate() {
        let mut secret = [0; 16];
        getrandom::fill(&mut secret).context("cannot get random bytes from the kernel")?;
        let cpu = cpus.next().filter(|_| runtime.pin);
        let (shared, waker) = (shared.clone(), waker.clone());
        let worker = Worker {
            shared,
            index,
            cpu,
            secret,
            sockets,
            waker,
            runtime: runtime.clone(),
            notify: notify.clone(),
        };
        super::spawn(format!("shard-{index}"), notify, move || worker.run())?;
    }
    Ok(())
}

impl Worker {
    fn run(&self) -> Result<()> {
        let choice = self.runtime.io;
        // First of all, so that the shard's memory comes from its own NUMA node.
        if let Some(id) = self.cpu
            && !core_affinity::set_for_current(CoreId { id })
        {
            warn!(shard = self.index, cpu = id, "cannot pin the shard; it runs on any allowed CPU");
        }
        if choice != IoChoice::Epoll {
            match Uring::probe().and_then(|()| Uring::new(&self.sockets, &self.waker)) {
                Ok(mut io) => {
                    io.set_batch_wait(self.runtime.batch_wait);
                    io.set_busy_poll(self.runtime.busy_poll);
                    return self.serve(io, IoKind::Uring);
                }
                Err(reason) if choice == IoChoice::Auto => self.tell(Notice::FellBack(reason)),
                Err(reason) => {
                    return Err(reason)
                        .context(r#"io = "uring" cannot be used ("auto" would fall back)"#);
                }
            }
        }
        self.serve(
            Epoll::new(&self.sockets, &self.waker).context("cannot set up epoll")?,
            IoKind::Epoll,
        )
    }

    /// A finished shard goes on turning: it still refuses new flows and answers for its counters
    /// while the others drain.
    fn serve(&self, mut io: impl Io, kind: IoKind) -> Result<()> {
        let mut shard =
            Shard::new(&self.shared.settings, self.shared.group.clone(), self.index, self.secret);
        self.tell(Notice::Started(kind));
        let mut was_finished = false;
        while !self.shared.stopping.load(Ordering::SeqCst) {
            shard.turn(&mut io)?;
            if shard.is_finished() && !mem::replace(&mut was_finished, true) {
                self.tell(Notice::Finished);
            }
        }
        self.tell(Notice::Stopped);
        Ok(())
    }

    fn tell(&self, notice: Notice) {
        // Without a control thread the process is ending anyway.
        let _ = self.notify.send(notice);
    }
}
