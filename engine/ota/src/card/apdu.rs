//! The commands that a card knows: those for files (TS 102 221), PUSH, and GlobalPlatform's.

use std::ops::Range;

use super::files::{File, Files, Selection};
use crate::push::{OPEN_CHANNEL, OPEN_LINK, Push};
use crate::tlv;

const SELECT: u8 = 0xA4;
const READ_BINARY: u8 = 0xB0;
const READ_RECORD: u8 = 0xB2;
const GET_RESPONSE: u8 = 0xC0;
const GET_DATA: u8 = 0xCA;
const UPDATE_BINARY: u8 = 0xD6;
const UPDATE_RECORD: u8 = 0xDC;
const STORE_DATA: u8 = 0xE2;
const DELETE: u8 = 0xE4;
const INSTALL: u8 = 0xE6;
const LOAD: u8 = 0xE8;
const PUSH: u8 = 0xEC;

/// Status words.
pub(super) mod word {
    pub(in crate::card) const OK: u16 = 0x9000;
    /// The low byte is the number of bytes that GET RESPONSE would give.
    pub(super) const DATA_WAITING: u16 = 0x6100;
    pub(in crate::card) const TRUNCATED: u16 = 0x62F1;
    pub(in crate::card) const WRONG_LENGTH: u16 = 0x6700;
    pub(super) const WRONG_STRUCTURE: u16 = 0x6981;
    pub(super) const NOT_NOW: u16 = 0x6985;
    pub(super) const NO_FILE_SELECTED: u16 = 0x6986;
    pub(super) const WRONG_DATA: u16 = 0x6A80;
    pub(super) const FILE_NOT_FOUND: u16 = 0x6A82;
    pub(super) const RECORD_NOT_FOUND: u16 = 0x6A83;
    pub(super) const WRONG_PARAMETERS: u16 = 0x6A86;
    pub(super) const WRONG_OFFSET: u16 = 0x6B00;
    pub(super) const UNKNOWN_INSTRUCTION: u16 = 0x6D00;
    pub(super) const UNKNOWN_CLASS: u16 = 0x6E00;
    pub(super) const TECHNICAL_PROBLEM: u16 = 0x6F00;

    /// An error ends a script, and so does a response that is full. A warning does not.
    pub(in crate::card) fn ends_script(word: u16) -> bool {
        word == TRUNCATED || !matches!(word >> 8, 0x90 | 0x91 | 0x9F | 0x61..=0x63)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Apdu<'a> {
    /// CLA, INS, P1 and P2.
    header: [u8; 4],
    data: &'a [u8],
    /// How many bytes it asks for. 0 asks for all.
    pub(super) expected: Option<u8>,
}

impl<'a> Apdu<'a> {
    /// Takes one from a compact script, where only the instruction tells what P3 means.
    pub(super) fn take_compact(input: &mut &'a [u8]) -> Option<Self> {
        let &[header @ .., p3] = input.split_off(..5)?.first_chunk::<5>()?;
        if matches!(header[1], READ_BINARY | READ_RECORD | GET_RESPONSE | GET_DATA) {
            return Some(Self { header, data: &[], expected: Some(p3) });
        }
        Some(Self { header, data: input.split_off(..p3.into())?, expected: None })
    }

    /// Reads one of an expanded script, where its length tells which fields it has.
    pub(super) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (&header, body) = bytes.split_first_chunk()?;
        let (data, expected) = match body {
            [] | [_] => (&[][..], body),
            [len, rest @ ..] => rest.split_at_checked((*len).into())?,
        };
        (expected.len() <= 1).then(|| Self { header, data, expected: expected.first().copied() })
    }
}

/// Runs the commands of one script.
pub(super) struct Interpreter<'a> {
    files: &'a mut Files,
    pub(super) selection: Selection,
    /// What the last command left for GET RESPONSE.
    waiting: Vec<u8>,
    channel: Push,
    pub(super) can_connect: bool,
    pub(super) link: Option<Push>,
    /// The next command gives this instead of running.
    pub(super) forced_word: Option<u16>,
    pub(super) last_word: Option<u16>,
    pub(super) management_commands: u32,
}

impl<'a> Interpreter<'a> {
    pub(super) fn new(files: &'a mut Files) -> Self {
        Self {
            files,
            selection: Selection::ROOT,
            waiting: Vec::new(),
            channel: Push::default(),
            can_connect: false,
            link: None,
            forced_word: None,
            last_word: None,
            management_commands: 0,
        }
    }

    /// Appends the command's response data to `out`, and returns its status word.
    pub(super) fn execute(&mut self, apdu: Apdu<'_>, out: &mut Vec<u8>) -> u16 {
        let word = self.forced_word.take();
        let word = word.unwrap_or_else(|| self.dispatch(apdu, out).err().unwrap_or(word::OK));
        *self.last_word.insert(word)
    }

    /// The error is any status word but 9000.
    fn dispatch(&mut self, apdu: Apdu<'_>, out: &mut Vec<u8>) -> Result<(), u16> {
        let waiting = std::mem::take(&mut self.waiting);
        let [class, instruction, ..] = apdu.header;
        match (class & 0xF0, instruction) {
            (0x00 | 0xA0, SELECT) => self.select(apdu, out),
            (0x00 | 0xA0, READ_BINARY | UPDATE_BINARY) => {
                let (file, range) = self.locate_bytes(apdu)?;
                self.transfer(apdu, file, range, out)
            }
            (0x00 | 0xA0, READ_RECORD | UPDATE_RECORD) => {
                let (file, range) = self.locate_record(apdu)?;
                self.transfer(apdu, file, range, out)
            }
            (0x00 | 0xA0, GET_RESPONSE) if waiting.is_empty() => Err(word::NOT_NOW),
            (0x00 | 0xA0, GET_RESPONSE) => {
                let len = apdu.expected.filter(|&len| len > 0).map_or(usize::MAX, usize::from);
                out.extend(waiting.iter().take(len));
                Ok(())
            }
            (0x80, PUSH) => self.push(apdu, out),
            (0x80, INSTALL | LOAD | DELETE | STORE_DATA) => {
                self.management_commands += 1;
                Ok(())
            }
            (0x00 | 0x80 | 0xA0, _) => Err(word::UNKNOWN_INSTRUCTION),
            _ => Err(word::UNKNOWN_CLASS),
        }
    }

    fn select(&mut self, apdu: Apdu<'_>, out: &mut Vec<u8>) -> Result<(), u16> {
        let [_, _, method, reply] = apdu.header;
        let (path, odd) = apdu.data.as_chunks();
        let start = match (method, path.len()) {
            // The card has no application that could be selected by name.
            (0x04, _) => return Err(word::FILE_NOT_FOUND),
            _ if !odd.is_empty() => return Err(word::WRONG_LENGTH),
            (0x00, 0) | (0x08, 1..) => Selection::ROOT,
            (0x00, 1) | (0x09, 1..) => self.selection,
            _ => return Err(word::WRONG_PARAMETERS),
        };
        let selection = path.iter().try_fold(start, |at, &id| at.select(u16::from_be_bytes(id)));
        self.selection = selection.ok_or(word::FILE_NOT_FOUND)?;
        if reply == 0x0C {
            return Ok(());
        }
        let parameters = control_parameters(self.selection);
        if apdu.expected.is_some() {
            out.extend(parameters);
            return Ok(());
        }
        self.waiting = parameters;
        Err(word::DATA_WAITING | self.waiting.len() as u16)
    }

    /// The file that a command works on. A `short_id` other than 0 selects it first.
    fn current_file(&mut self, short_id: u8) -> Result<&'static File, u16> {
        if short_id != 0 {
            self.selection = self.selection.select_short(short_id).ok_or(word::FILE_NOT_FOUND)?;
        }
        self.selection.file.ok_or(word::NO_FILE_SELECTED)
    }

    fn locate_bytes(&mut self, apdu: Apdu<'_>) -> Result<(&'static File, Range<usize>), u16> {
        let (short_id, offset) = match apdu.header {
            [_, _, p1 @ 0x80..=0xFF, p2] => (p1 & 0x1F, usize::from(p2)),
            [_, _, p1, p2] => (0, u16::from_be_bytes([p1, p2]).into()),
        };
        let file = self.current_file(short_id)?;
        let end = match (apdu.header[1], apdu.expected) {
            _ if file.record_len.is_some() => return Err(word::WRONG_STRUCTURE),
            _ if offset >= file.size => return Err(word::WRONG_OFFSET),
            (UPDATE_BINARY, _) => offset + apdu.data.len(),
            (_, Some(len @ 1..)) => offset + usize::from(len),
            _ => file.size,
        };
        if end > file.size { Err(word::WRONG_LENGTH) } else { Ok((file, offset..end)) }
    }

    fn locate_record(&mut self, apdu: Apdu<'_>) -> Result<(&'static File, Range<usize>), u16> {
        let [_, _, number, mode] = apdu.header;
        let file = self.current_file(mode >> 3)?;
        let len = file.record_len.ok_or(word::WRONG_STRUCTURE)?;
        let (last, current) = ((file.size / len) as u8, self.selection.record);
        // The modes are next, previous and absolute. Only the first two move the record pointer.
        let (number, pointer) = match (mode & 7, number) {
            (2, _) => (current + 1, current + 1),
            (3, _) => [current.checked_sub(1).unwrap_or(last); 2].into(),
            (4, 0) => (current, current),
            (4, _) => (number, current),
            _ => return Err(word::WRONG_PARAMETERS),
        };
        if !(1..=last).contains(&number) {
            return Err(word::RECORD_NOT_FOUND);
        }
        self.selection.record = pointer;
        Ok((file, usize::from(number - 1) * len..usize::from(number) * len))
    }

    fn transfer(
        &mut self,
        apdu: Apdu<'_>,
        file: &File,
        range: Range<usize>,
        out: &mut Vec<u8>,
    ) -> Result<(), u16> {
        let asked = apdu.expected.filter(|&len| len > 0).map_or(range.len(), usize::from);
        match apdu.header[1] {
            READ_BINARY | READ_RECORD if asked == range.len() => {
                out.extend_from_slice(&self.files.contents(file)[range]);
            }
            UPDATE_BINARY | UPDATE_RECORD if apdu.data.len() == range.len() => {
                self.files.contents_mut(file)[range].copy_from_slice(apdu.data);
            }
            _ => return Err(word::WRONG_LENGTH),
        }
        Ok(())
    }

    fn push(&mut self, apdu: Apdu<'_>, out: &mut Vec<u8>) -> Result<(), u16> {
        const NO_SYN_ACK: u8 = 0x02;
        match apdu.header {
            [_, _, 0x01, OPEN_CHANNEL] => {
                self.channel.read_channel(apdu.data).ok_or(word::WRONG_DATA)
            }
            [_, _, 0x01, OPEN_LINK] => {
                self.channel.read_link(apdu.data).ok_or(word::WRONG_DATA)?;
                if !self.can_connect {
                    out.push(NO_SYN_ACK);
                    return Err(word::TECHNICAL_PROBLEM);
                }
                self.link = Some(std::mem::take(&mut self.channel));
                Ok(())
            }
            _ => Err(word::WRONG_PARAMETERS),
        }
    }
}

/// The FCP template of what is selected, with its descriptor, its identifier and a file's size.
fn control_parameters(selection: Selection) -> Vec<u8> {
    let mut out = match selection.file.map(|file| (file.size, file.record_len)) {
        None => vec![0x82, 2, 0x78, 0x21],
        Some((_, None)) => vec![0x82, 2, 0x41, 0x21],
        Some((size, Some(len))) => vec![0x82, 5, 0x42, 0x21, 0, len as u8, (size / len) as u8],
    };
    out.extend([0x83, 2]);
    out.extend(selection.file.map_or(selection.directory, |file| file.id).to_be_bytes());
    if let Some(file) = selection.file {
        out.extend([0x80, 2]);
        out.extend((file.size as u16).to_be_bytes());
    }
    tlv::wrap(0x62, 0, &mut out);
    out
}
