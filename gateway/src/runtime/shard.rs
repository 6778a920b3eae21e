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

use super::Gateway;
use super::inheritance::Predecessor;
use super::notice::{IoKind, Notice, spawn};
use crate::config::{IoChoice, Runtime};
use crate::shared::Shared;

struct ShardThread {
    shared: Arc<Shared>,
    index: usize,
    cpu: Option<usize>,
    secret: [u8; 16],
    /// One for each listener.
    sockets: Vec<Attachment>,
    predecessor: Option<Predecessor>,
    waker: Waker,
    runtime: Runtime,
    notify: Sender<Notice>,
}

impl Gateway {
    /// In an upgrade, `predecessors` has an entry for each shard.
    pub(super) fn spawn_shards(&self, predecessors: Vec<Predecessor>) -> Result<()> {
        let mut cpus = tpgate_io::usable_cpus().allowed.into_iter().cycle();
        let mut predecessors = predecessors.into_iter();
        for (index, waker) in self.wakers.iter().enumerate() {
            let mut secret = [0; 16];
            getrandom::fill(&mut secret).context("cannot get random bytes from the kernel")?;
            let thread = ShardThread {
                shared: self.shared.clone(),
                index,
                cpu: cpus.next().filter(|_| self.config.runtime.pin),
                secret,
                sockets: self.bound.iter().map(|it| it.shards[index].clone()).collect(),
                predecessor: predecessors.next(),
                waker: waker.clone(),
                runtime: self.config.runtime.clone(),
                notify: self.notify.clone(),
            };
            spawn(format!("shard-{index}"), &self.notify, move || thread.run())?;
        }
        Ok(())
    }
}

impl ShardThread {
    fn run(mut self) -> Result<()> {
        let choice = self.runtime.io;
        // Pinning comes first, so that the shard's memory comes from its own NUMA node.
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
        let mut io = Epoll::new(&self.sockets, &self.waker).context("cannot set up epoll")?;
        io.set_batch_wait(self.runtime.batch_wait);
        self.serve(io, IoKind::Epoll)
    }

    /// A finished shard goes on turning: it still refuses new flows and answers for its counters
    /// while the others drain.
    fn serve(&mut self, mut io: impl Io, kind: IoKind) -> Result<()> {
        let mut shard =
            Shard::new(&self.shared.settings(), self.shared.group.clone(), self.index, self.secret);
        // The I/O back end holds the sockets now. Copies here would keep them open after a reload.
        self.sockets.clear();
        if let Some((socket, listeners)) = self.predecessor.take() {
            shard.succeed(socket, listeners, &mut io);
        }
        self.tell(Notice::Started(kind));
        let mut was_finished = false;
        while !self.shared.stopping.load(Ordering::SeqCst) {
            shard.turn(&mut io)?;
            let is_finished = shard.is_finished();
            if mem::replace(&mut was_finished, is_finished) != is_finished {
                self.tell(if is_finished { Notice::Finished } else { Notice::Unfinished });
            }
        }
        shard.let_go(&mut io)?;
        drop(shard);
        self.tell(Notice::Stopped);
        Ok(())
    }

    fn tell(&self, notice: Notice) {
        // Without a control thread the process is ending anyway.
        let _ = self.notify.send(notice);
    }
}
