//! A fuzzer's input as numbers and chunks. Seeds are simple to write in this form.

/// Beyond its end, numbers are 0 and chunks are empty.
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn u8(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn u16(&mut self) -> u16 {
        u16::from_be_bytes([self.u8(), self.u8()])
    }

    pub fn u32(&mut self) -> u32 {
        u32::from(self.u16()) << 16 | u32::from(self.u16())
    }

    /// What [`push_chunk`] wrote.
    pub fn chunk(&mut self) -> &'a [u8] {
        let len = usize::from(self.u16()).min(self.0.len());
        self.0.split_off(..len).unwrap_or_default()
    }
}

pub fn push_chunk(chunk: &[u8], out: &mut Vec<u8>) {
    out.extend(u16::try_from(chunk.len()).expect("a short chunk").to_be_bytes());
    out.extend(chunk);
}
