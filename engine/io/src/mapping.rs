//! Memory from mmap(2), for buffers and rings that the kernel writes to.

use std::io;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::os::fd::RawFd;
use std::ptr::NonNull;

use crate::hints::{HUGE_PAGE, prefetch_line};

/// Zeroed, page-aligned memory that is resident only where it has been used. No reference covers
/// the whole of it, so the kernel may fill one part while another is read.
#[derive(Debug)]
pub(crate) struct Mapping {
    start: NonNull<u8>,
    len: usize,
}

impl Mapping {
    pub(crate) fn new(len: usize) -> io::Result<Self> {
        let mapping = Self::map(libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0, len)?;
        // Small datagrams use one page of each large buffer. Huge pages would make all resident.
        mapping.advise(len, libc::MADV_NOHUGEPAGE);
        Ok(mapping)
    }

    /// Maps and touches one aligned 2 MiB region, which is a huge page if the kernel grants one.
    pub(crate) fn huge_page() -> io::Result<Self> {
        let page = Self::dense(HUGE_PAGE)?;
        // SAFETY: the page is new, so nothing else refers to it.
        unsafe { page.pointer(0).write_volatile(0) };
        Ok(page)
    }

    /// Memory that the kernel keeps for `fd`.
    pub(crate) fn shared(fd: RawFd, offset: u64, len: usize) -> io::Result<Self> {
        Self::map(libc::MAP_SHARED | libc::MAP_POPULATE, fd, offset, len)
    }

    /// Memory that is all in use, and so is best in huge pages.
    pub(crate) fn dense(len: usize) -> io::Result<Self> {
        let mapping = Self::aligned(len)?;
        mapping.advise(len, libc::MADV_HUGEPAGE);
        Ok(mapping)
    }

    /// A file that another process shares with us. Its pages are brought in as they are used.
    pub(crate) fn of_file(fd: RawFd, len: usize) -> io::Result<Self> {
        let mapping = Self::aligned(len)?;
        let (protection, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_FIXED);
        // SAFETY: it replaces only the new mapping, which nothing refers to yet.
        let start = unsafe { libc::mmap(mapping.pointer(0).cast(), len, protection, flags, fd, 0) };
        if start == libc::MAP_FAILED { Err(io::Error::last_os_error()) } else { Ok(mapping) }
    }

    /// Brings the first `len` bytes in, and joins them into huge ones where the kernel can (Linux 6.1). Unlike
    /// those of hugetlbfs, such pages fall apart again when they have to.
    pub(crate) fn collapse(&self, len: usize) {
        const MADV_POPULATE_READ: i32 = 22;
        const MADV_COLLAPSE: i32 = 25;
        self.advise(len, MADV_POPULATE_READ);
        self.advise(len, MADV_COLLAPSE);
    }

    /// The kernel may decline.
    fn advise(&self, len: usize, advice: i32) {
        // SAFETY: the range is within the mapping, and no advice given here changes its content.
        unsafe { libc::madvise(self.pointer(0).cast(), len.min(self.len), advice) };
    }

    /// Untouched memory that starts where a huge page can.
    fn aligned(len: usize) -> io::Result<Self> {
        let (flags, rounded) = (
            libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE,
            len.next_multiple_of(HUGE_PAGE),
        );
        let whole = ManuallyDrop::new(Self::map(flags, -1, 0, rounded + HUGE_PAGE)?);
        let skipped = whole.start.align_offset(HUGE_PAGE);
        // SAFETY: the three parts lie within the whole, which is not dropped itself.
        let part = |offset, len| Self { start: unsafe { whole.start.add(offset) }, len };
        drop((part(0, skipped), part(skipped + rounded, HUGE_PAGE - skipped)));
        Ok(part(skipped, rounded))
    }

    fn map(flags: i32, fd: RawFd, offset: u64, len: usize) -> io::Result<Self> {
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: a new mapping overlaps nothing.
        let start = unsafe {
            libc::mmap(std::ptr::null_mut(), len, protection, flags, fd, offset as libc::off_t)
        };
        let start = NonNull::new(start)
            .filter(|_| start != libc::MAP_FAILED)
            .ok_or_else(io::Error::last_os_error)?;
        Ok(Self { start: start.cast(), len })
    }

    #[inline]
    pub(crate) fn pointer(&self, offset: usize) -> *mut u8 {
        assert!(offset <= self.len);
        self.start.as_ptr().wrapping_add(offset)
    }

    /// Starts to bring the headers of a frame at `offset` into the cache.
    #[inline]
    pub(crate) fn prefetch(&self, offset: usize) {
        prefetch_line(self.start.as_ptr().wrapping_add(offset));
    }

    /// # Safety
    /// Nothing may write to `range` while the result lives.
    pub(crate) unsafe fn bytes(&self, range: Range<usize>) -> &[u8] {
        assert!(range.start <= range.end && range.end <= self.len);
        // SAFETY: the range is within the mapping, which is initialised, and the caller keeps it still.
        unsafe { std::slice::from_raw_parts(self.pointer(range.start), range.len()) }
    }
}

// SAFETY: the mapping belongs to no thread, and only unsafe code reaches its bytes.
unsafe impl Send for Mapping {}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no borrow of it outlives `self`.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.len) };
    }
}
