//! An array for millions of elements, which grows without a pause.

use std::alloc::{Layout, handle_alloc_error};
use std::marker::PhantomData;
use std::ops::{Index, IndexMut};
use std::thread::{self, JoinHandle};

use crate::hints::HUGE_PAGE;
use crate::mapping::Mapping;

/// An array of up to this many pages is resident only where it is used.
const SMALL_PAGES: usize = 4;

/// An array whose elements never move, and lie in huge pages once they are many.
///
/// The first touch of a huge page can take over 10 ms, while the kernel compacts memory or a
/// hypervisor finds it. So a helper thread touches each page ahead of its use. It inherits its
/// creator's CPUs, and with them the NUMA node. If it is late, small pages are used instead.
#[derive(Debug)]
pub struct PagedVec<T> {
    pages: Vec<Mapping>,
    origins: Vec<Origin>,
    next_page: Option<JoinHandle<Option<Mapping>>>,
    len: usize,
    elements: PhantomData<T>,
}

/// For one page, where element 0 would be if all earlier elements lay just before that page.
#[derive(Debug)]
struct Origin(*mut u8);

// SAFETY: it leads only to elements that its array owns, and the array is `Send` only if they are.
unsafe impl Send for Origin {}

impl<T> Default for PagedVec<T> {
    fn default() -> Self {
        Self {
            pages: Vec::new(),
            origins: Vec::new(),
            next_page: None,
            len: 0,
            elements: PhantomData,
        }
    }
}

impl<T> PagedVec<T> {
    const PER_PAGE: usize = {
        assert!(size_of::<T>() <= HUGE_PAGE && align_of::<T>() <= 4096);
        HUGE_PAGE / size_of::<T>()
    };

    /// The number of elements.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether the array has no elements.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Appends an element.
    pub fn push(&mut self, value: T) {
        if self.len == self.pages.len() * Self::PER_PAGE {
            self.add_page();
        }
        // SAFETY: the place is aligned, within a page, and not in use.
        unsafe { self.place(self.len).write(value) };
        self.len += 1;
    }

    /// The element at `index`.
    #[inline]
    pub fn get(&self, index: usize) -> Option<&T> {
        // SAFETY: the places below `len` have been written, and are borrowed with `self`.
        (index < self.len).then(|| unsafe { &*self.place(index) })
    }

    /// The element at `index`, for changing it.
    #[inline]
    pub fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        // SAFETY: as in `get`.
        (index < self.len).then(|| unsafe { &mut *self.place(index) })
    }

    /// # Safety
    /// The page for `index` has to exist.
    #[inline]
    unsafe fn place(&self, index: usize) -> *mut T {
        // SAFETY: the caller's promise.
        unsafe { self.origins.get_unchecked(index / Self::PER_PAGE) }
            .0
            .cast::<T>()
            .wrapping_add(index)
    }

    #[cold]
    fn add_page(&mut self) {
        let ready = self.next_page.take_if(|thread| thread.is_finished());
        let page = ready.and_then(|thread| thread.join().ok()?);
        let page = page.or_else(|| Mapping::new(HUGE_PAGE).ok());
        let page = page.unwrap_or_else(|| handle_alloc_error(Layout::new::<[u8; HUGE_PAGE]>()));
        self.origins.push(Origin(page.pointer(0).cast::<T>().wrapping_sub(self.len).cast()));
        self.pages.push(page);
        if self.pages.len() >= SMALL_PAGES && self.next_page.is_none() {
            let thread = thread::Builder::new().name("huge-page".to_owned());
            self.next_page = thread.spawn(|| Mapping::huge_page().ok()).ok();
        }
    }
}

impl<T> Index<usize> for PagedVec<T> {
    type Output = T;

    #[inline]
    fn index(&self, index: usize) -> &T {
        self.get(index).expect("the index is within the array")
    }
}

impl<T> IndexMut<usize> for PagedVec<T> {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut T {
        self.get_mut(index).expect("the index is within the array")
    }
}

impl<T> Drop for PagedVec<T> {
    fn drop(&mut self) {
        for index in 0..self.len {
            // SAFETY: the place has been written, and is not read again.
            unsafe { self.place(index).drop_in_place() };
        }
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;

    #[test]
    fn elements_stay_in_place_and_are_dropped_once() {
        let (mut array, alive) = (PagedVec::default(), Rc::new(()));
        let mut places = Vec::new();
        for number in 0..8000 {
            array.push(([number; 1001], alive.clone()));
            places.push(&raw const array[number as usize]);
        }
        assert!(array.pages.len() > 2 * SMALL_PAGES);
        for (number, place) in (0..8000u32).zip(places) {
            let element = &array[number as usize];
            assert_eq!((element.0, &raw const *element), ([number; 1001], place));
        }
        assert!(array.get(8000).is_none() && array.get_mut(8000).is_none());
        drop(array);
        assert_eq!(Rc::strong_count(&alive), 1);
    }

    #[test]
    fn a_large_array_takes_the_page_that_was_got_ready() {
        let mut array = PagedVec::default();
        (0..SMALL_PAGES * 32).for_each(|_| array.push([1u8; HUGE_PAGE / 32]));
        let page = array.next_page.take().unwrap().join().unwrap().unwrap();
        let start = page.pointer(0);
        assert_eq!(start.align_offset(HUGE_PAGE), 0);
        array.next_page = Some(thread::spawn(|| Some(page)));
        while !array.next_page.as_ref().unwrap().is_finished() {
            thread::yield_now();
        }
        array.push([2; HUGE_PAGE / 32]);
        assert_eq!(array[SMALL_PAGES * 32].as_ptr(), start.cast_const());
    }

    #[test]
    fn a_late_page_is_not_waited_for() {
        let (mut array, (release, held)) = (PagedVec::default(), std::sync::mpsc::channel::<()>());
        array.next_page = Some(thread::spawn(move || held.recv().ok().and(None)));
        array.push(7u64);
        assert_eq!(array[0], 7);
        drop(release);
    }
}
