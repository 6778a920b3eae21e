//! A card's file system. All cards have the same files, and each stores only those that it has changed.

const MF: u16 = 0x3F00;
const DF_TELECOM: u16 = 0x7F10;
const DF_GSM: u16 = 0x7F20;
const EF_ICCID: u16 = 0x2FE2;
/// The contents of a file that was never written. No file is larger.
static ERASED: [u8; 280] = [0xFF; 280];

/// An elementary file. Its identifier is unique on the card.
#[derive(Debug)]
pub(super) struct File {
    directory: u16,
    pub(super) id: u16,
    /// The short identifier, or 0 for none.
    short_id: u8,
    pub(super) size: usize,
    /// `None` for a transparent file.
    pub(super) record_len: Option<usize>,
}

const fn transparent(directory: u16, id: u16, short_id: u8, size: usize) -> File {
    File { directory, id, short_id, size, record_len: None }
}

const fn linear(directory: u16, id: u16, short_id: u8, records: usize, len: usize) -> File {
    File { directory, id, short_id, size: records * len, record_len: Some(len) }
}

static FILES: [File; 9] = [
    transparent(MF, EF_ICCID, 0x02, 10),
    transparent(MF, 0x2F05, 0x05, 10),
    linear(MF, 0x2F00, 0x1E, 2, 32),
    linear(DF_TELECOM, 0x6F3A, 0, 10, 28),
    linear(DF_TELECOM, 0x6F42, 0, 2, 40),
    transparent(DF_GSM, 0x6F07, 0, 9),
    transparent(DF_GSM, 0x6F30, 0, 240),
    transparent(DF_GSM, 0x6F46, 0, 17),
    transparent(DF_GSM, 0x6F7B, 0, 12),
];

/// The current directory, file and record.
#[derive(Clone, Copy, Debug)]
pub(super) struct Selection {
    pub(super) directory: u16,
    pub(super) file: Option<&'static File>,
    /// From 1, or 0 before any.
    pub(super) record: u8,
}

impl Selection {
    pub(super) const ROOT: Self = Self { directory: MF, file: None, record: 0 };

    /// Every directory is a child of the MF, so each can be selected from anywhere.
    pub(super) fn select(self, id: u16) -> Option<Self> {
        match id {
            MF | DF_TELECOM | DF_GSM => Some(Self { directory: id, ..Self::ROOT }),
            _ => self.find(|file| file.id == id),
        }
    }

    pub(super) fn select_short(self, short_id: u8) -> Option<Self> {
        self.find(|file| file.short_id == short_id)
    }

    fn find(self, is_wanted: impl Fn(&File) -> bool) -> Option<Self> {
        let file = FILES.iter().find(|file| file.directory == self.directory && is_wanted(file))?;
        Some(Self { file: Some(file), record: 0, ..self })
    }
}

#[derive(Clone, Debug)]
pub(super) struct Files {
    iccid: [u8; 10],
    updated: Vec<(u16, Box<[u8]>)>,
}

impl Files {
    pub(super) fn new(iccid: [u8; 10]) -> Self {
        Self { iccid, updated: Vec::new() }
    }

    pub(super) fn updated(&self) -> impl Iterator<Item = (u16, &[u8])> {
        self.updated.iter().map(|(id, contents)| (*id, &contents[..]))
    }

    pub(super) fn contents(&self, file: &File) -> &[u8] {
        match self.updated().find(|&(id, _)| id == file.id) {
            Some((_, contents)) => contents,
            None if file.id == EF_ICCID => &self.iccid,
            None => &ERASED[..file.size],
        }
    }

    pub(super) fn contents_mut(&mut self, file: &File) -> &mut [u8] {
        let index = self.updated.iter().position(|(id, _)| *id == file.id).unwrap_or_else(|| {
            self.updated.push((file.id, self.contents(file).into()));
            self.updated.len() - 1
        });
        &mut self.updated[index].1
    }
}
