//! State that a flow borrows while it has data in flight, so that an idle flow holds one pointer instead.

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

/// The states that flows have given back. There are never more than were once lent at the same time.
#[derive(Debug)]
pub(crate) struct Lender<T>(Vec<Box<T>>);

impl<T> Default for Lender<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

/// A flow's state, if it has borrowed one. Without one it reads as [`Lendable::IDLE`].
#[derive(Debug)]
pub(crate) struct Lent<T>(Option<Box<T>>);

impl<T> Default for Lent<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Lendable> Lent<T> {
    #[inline]
    pub(crate) fn get(&self) -> Option<&T> {
        self.0.as_deref()
    }

    #[inline]
    pub(crate) fn get_mut(&mut self) -> Option<&mut T> {
        self.0.as_deref_mut()
    }

    #[inline]
    pub(crate) fn get_or_borrow(&mut self, lender: &mut Lender<T>) -> &mut T {
        self.0.get_or_insert_with(|| lender.0.pop().unwrap_or_else(allocate))
    }

    /// For a state that will never be idle again, and so needs no lender.
    pub(crate) fn get_or_allocate(&mut self) -> &mut T {
        self.0.get_or_insert_with(allocate)
    }

    #[inline(always)]
    pub(crate) fn give_back_if_idle(&mut self, lender: &mut Lender<T>) {
        if let Some(mut state) = self.0.take_if(|state| state.is_idle()) {
            state.reset();
            lender.0.push(state);
        }
    }
}

#[cold]
fn allocate<T: Lendable>() -> Box<T> {
    Box::new(T::IDLE)
}

impl<T: Lendable> Deref for Lent<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.get().unwrap_or(T::ABSENT)
    }
}
