//! Which backends leave their flows' SDUs unread.
//!
//! A flow shows that its backend has stalled only after it has taken memory. So new flows of that backend
//! would take all of it, a window each, if the backend were not known by its older flows.

use super::RelayMut;
use crate::session::Binding;

/// A backend is to blame once it has one in this many of the flows that hold unread SDUs.
const BLAMED_SHARE: usize = 8;

/// How many flows hold SDUs that their backend has not taken.
#[derive(Default)]
pub(super) struct Unread {
    by_backend: Vec<usize>,
    total: usize,
}

impl Unread {
    fn count(&mut self, backend: usize, change: isize) {
        if self.by_backend.len() <= backend {
            self.by_backend.resize(backend + 1, 0);
        }
        for flows in [&mut self.by_backend[backend], &mut self.total] {
            *flows = flows.saturating_add_signed(change);
        }
    }

    fn blames(&self, backend: usize) -> bool {
        self.by_backend.get(backend).is_some_and(|&it| it > 0 && it * BLAMED_SHARE >= self.total)
    }
}

impl RelayMut<'_> {
    /// Notes that a flow has begun to hold unread SDUs, or has ceased to.
    #[cold]
    pub(crate) fn note_unread(&mut self, binding: &Binding, has_unread: bool) {
        if let Some(backend) = self.backend(binding) {
            self.unread.count(backend, if has_unread { 1 } else { -1 });
        }
    }

    /// Whether the flow's backend has a large part of what is unread, and others need the memory.
    pub(crate) fn is_backed_up(&self, binding: &Binding) -> bool {
        self.backend(binding).is_some_and(|it| self.unread.blames(it))
            && self.up.pools.iter().filter(|pool| !pool.is_retired()).nth(1).is_some()
    }

    /// The leg to a server is left out. It brings the responses, and a server that cannot write those
    /// may never read again.
    fn backend(&self, binding: &Binding) -> Option<usize> {
        match binding {
            Binding::Pending { backend } => Some(*backend as usize),
            Binding::Leg(leg) | Binding::Split(leg) if leg.is_server => None,
            _ => self.server(binding).map(|(backend, _)| backend),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_unread_sdus_beside_many_draw_no_blame() {
        let mut unread = Unread::default();
        let blamed = |unread: &Unread| [0, 1, 2, 3].map(|backend| unread.blames(backend));
        assert_eq!(blamed(&unread), [false; 4]);
        [(0, 2), (1, 70), (2, 20)].into_iter().for_each(|(at, flows)| unread.count(at, flows));
        assert_eq!(blamed(&unread), [false, true, true, false]);
        [(1, -70), (2, -20)].into_iter().for_each(|(at, flows)| unread.count(at, flows));
        assert_eq!(blamed(&unread), [true, false, false, false]);
    }
}
