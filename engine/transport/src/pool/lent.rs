//! State that a flow borrows while it has data in flight, so that an idle flow holds one pointer instead.

use std::fmt;
use std::ops::Deref;

/// State that says nothing while its flow is idle.
pub(crate) trait Lendable: 'static {
    /// How it reads then.
    const IDLE: Self;
    /// The same, for a flow that has none.
    const ABSENT: &'static Self;

    /// Whether [`IDLE`](Self::IDLE) would do as well.
    fn is_idle(&self) -> bool;

    /// Makes an idle state equal to [`IDLE`](Self::IDLE), for the next flow.
    fn reset(&mut self);
}

#[derive(Debug)]
struct Node<T> {
    state: T,
    /// The rest of the lender's list, while the state is not lent.
    next: Option<Box<Self>>,
}

/// The states that flows have given back. There are never more than were once lent at the same time.
pub(crate) struct Lender<T>(Option<Box<Node<T>>>);

impl<T> Lender<T> {
    #[inline(always)]
    fn pop(&mut self) -> Option<Box<Node<T>>> {
        let mut node = self.0.take()?;
        std::mem::swap(&mut self.0, &mut node.next);
        Some(node)
    }

    #[inline(always)]
    fn push(&mut self, mut node: Box<Node<T>>) {
        // A lent node has no list behind it, so there is nothing to drop.
        std::mem::forget(std::mem::replace(&mut node.next, self.0.take()));
        self.0 = Some(node);
    }
}

impl<T> Default for Lender<T> {
    fn default() -> Self {
        Self(None)
    }
}

// The list may be long, and the compiler's versions of these two would recurse along it.

impl<T> Drop for Lender<T> {
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}

impl<T> fmt::Debug for Lender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lender").finish_non_exhaustive()
    }
}

/// A flow's state, if it has borrowed one. Without one it reads as [`Lendable::IDLE`].
#[derive(Debug)]
pub(crate) struct Lent<T>(Option<Box<Node<T>>>);

impl<T> Default for Lent<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Lendable> Lent<T> {
    #[inline]
    pub(crate) fn get(&self) -> Option<&T> {
        self.0.as_ref().map(|node| &node.state)
    }

    #[inline]
    pub(crate) fn get_mut(&mut self) -> Option<&mut T> {
        self.0.as_mut().map(|node| &mut node.state)
    }

    #[inline(always)]
    pub(crate) fn get_or_borrow(&mut self, lender: &mut Lender<T>) -> &mut T {
        &mut self.0.get_or_insert_with(|| lender.pop().unwrap_or_else(allocate)).state
    }

    /// For a state that will never be idle again, and so needs no lender.
    pub(crate) fn get_or_allocate(&mut self) -> &mut T {
        &mut self.0.get_or_insert_with(allocate).state
    }

    #[inline(always)]
    pub(crate) fn give_back_if_idle(&mut self, lender: &mut Lender<T>) {
        if let Some(mut node) = self.0.take_if(|node| node.state.is_idle()) {
            node.state.reset();
            lender.push(node);
        }
    }
}

#[cold]
fn allocate<T: Lendable>() -> Box<Node<T>> {
    Box::new(Node { state: T::IDLE, next: None })
}

impl<T: Lendable> Deref for Lent<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.get().unwrap_or(T::ABSENT)
    }
}
