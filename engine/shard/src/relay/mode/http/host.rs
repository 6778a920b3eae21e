//! One server's permits and connections, and who waits for them.

use std::collections::VecDeque;

use slab::Slab;

use super::client::{Client, Step};
use super::request::Request;
use crate::flow::FlowId;

const NONE: u32 = u32::MAX;

/// Two clients by number: a client's neighbours in a queue, or the two ends of a queue. The queue is
/// threaded through the clients, so that one can leave from the middle.
#[derive(Clone, Copy)]
pub(super) struct Links {
    earlier: u32,
    later: u32,
}

impl Default for Links {
    fn default() -> Self {
        Self { earlier: NONE, later: NONE }
    }
}

#[derive(Default)]
pub(super) struct Host {
    /// The permits that are out. A request keeps its permit when it moves to another server, so the
    /// permits bound the SDUs that are held for further tries.
    permits: usize,
    /// The ends of the queue of clients that wait for a permit.
    queue: Links,
    /// Its streams, from when they are planned until they are closed.
    pub(super) connections: usize,
    /// The streams without a request. The last is used first, so that spare ones time out.
    pub(super) idle: Vec<usize>,
    /// The requests that wait for a connection.
    pub(super) requests: VecDeque<Request>,
}

impl Host {
    /// Returns false if the client has to wait. It is in the queue then.
    pub(super) fn take_permit(
        &mut self,
        client: u32,
        limit: usize,
        clients: &mut Slab<Client>,
    ) -> bool {
        let last = self.queue.later;
        if last == NONE && self.permits < limit.max(1) {
            self.permits += 1;
            return true;
        }
        match last {
            NONE => self.queue.earlier = client,
            _ => clients[last as usize].links.later = client,
        }
        self.queue.later = client;
        let client = &mut clients[client as usize];
        (client.step, client.links) = (Step::Queued, Links { earlier: last, later: NONE });
        false
    }

    /// Passes the free permits to the clients that have waited longest, and wakes their flows.
    pub(super) fn return_permit(
        &mut self,
        limit: usize,
        clients: &mut Slab<Client>,
        mut wake: impl FnMut(FlowId),
    ) {
        self.permits -= 1;
        while self.permits < limit.max(1) && self.queue.earlier != NONE {
            let first = self.queue.earlier;
            self.leave_queue(first, clients);
            self.permits += 1;
            clients[first as usize].step = Step::Permitted;
            wake(clients[first as usize].flow);
        }
    }

    pub(super) fn leave_queue(&mut self, client: u32, clients: &mut Slab<Client>) {
        let Links { earlier, later } = clients[client as usize].links;
        match earlier {
            NONE => self.queue.earlier = later,
            _ => clients[earlier as usize].links.later = later,
        }
        match later {
            NONE => self.queue.later = earlier,
            _ => clients[later as usize].links.earlier = earlier,
        }
    }
}

/// A host for each server of each backend, made when it is first needed.
#[derive(Default)]
pub(super) struct Hosts(Vec<Vec<Host>>);

impl Hosts {
    pub(super) fn get_mut(&mut self, backend: usize, server: usize) -> &mut Host {
        grow_to(grow_to(&mut self.0, backend), server)
    }

    pub(super) fn get(&self, backend: usize, server: usize) -> Option<&Host> {
        self.0.get(backend)?.get(server)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Host> {
        self.0.iter().flatten()
    }
}

fn grow_to<T: Default>(list: &mut Vec<T>, position: usize) -> &mut T {
    if position >= list.len() {
        list.resize_with(position + 1, T::default);
    }
    &mut list[position]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::relay::mode::Pick;

    #[test]
    fn permits_go_in_order_to_the_clients_that_are_still_queued() {
        let (mut host, mut clients, mut woken) = (Host::default(), Slab::new(), Vec::new());
        for number in 0..7 {
            let to = Pick { backend: 0, server: 0, affinity: 0 };
            clients.insert(Client::new(FlowId(number.into()), to));
            assert_eq!(host.take_permit(number, 1, &mut clients), number == 0);
        }
        [1, 3, 6].into_iter().for_each(|client| host.leave_queue(client, &mut clients));
        host.return_permit(1, &mut clients, |flow| woken.push(flow.0));
        assert_eq!(woken, [2]);
        // A reload has raised the limit.
        host.return_permit(3, &mut clients, |flow| woken.push(flow.0));
        assert_eq!(woken, [2, 4, 5]);
        assert!(host.take_permit(0, 3, &mut clients));
        assert!(!host.take_permit(1, 3, &mut clients));
    }
}
