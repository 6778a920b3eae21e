//! The compact and expanded formats of remote commands (TS 102 226 clause 5).

use super::apdu::{Apdu, Interpreter, word};
use super::files::Selection;
use crate::tlv;

const DEFINITE_COMMANDS: u8 = 0xAA;
const DEFINITE_RESPONSES: u8 = 0xAB;
const INDEFINITE_COMMANDS: u8 = 0xAE;
const INDEFINITE_RESPONSES: u8 = 0xAF;
const COMMAND_APDU: u8 = 0x22;
const RESPONSE_APDU: u8 = 0x23;
const COUNT: u8 = 0x80;
const IMMEDIATE_ACTION: u8 = 0x81;
const ERROR_ACTION: u8 = 0x82;
const CHAINING: u8 = 0x83;

const UNKNOWN_TAG: [u8; 3] = [0x90, 1, 0x01];
const WRONG_LENGTH: [u8; 3] = [0x90, 1, 0x02];
const NO_LENGTH: [u8; 3] = [0x90, 1, 0x03];
const NO_SCRIPT_BEFORE: [u8; 3] = [CHAINING, 1, 0x01];
const UNSUPPORTED_CHAINING: [u8; 3] = [CHAINING, 1, 0x02];

/// A script ends once its response has passed this, which still fits 255 short messages.
const MAX_RESPONSE: usize = 32 << 10;

/// Fills the empty `out` with the response data. Returns whether the script was well formed.
pub(super) fn run(
    script: &[u8],
    interpreter: &mut Interpreter<'_>,
    chain: &mut Option<Selection>,
    out: &mut Vec<u8>,
) -> bool {
    let previous = chain.take();
    let (objects, is_definite) = match script {
        [DEFINITE_COMMANDS, ..] => {
            let mut rest = script;
            (tlv::take(&mut rest).filter(|_| rest.is_empty()).map(|(_, objects)| objects), true)
        }
        [INDEFINITE_COMMANDS, 0x80, objects @ .., 0, 0] => (Some(objects), false),
        [INDEFINITE_COMMANDS, ..] => (None, false),
        _ => return run_compact(script, interpreter, out),
    };
    let mut expanded = Expanded { interpreter, is_definite, previous, continues: false, count: 0 };
    let fault = objects.ok_or(WRONG_LENGTH).and_then(|objects| expanded.run(objects, out)).err();
    *chain = (expanded.continues && fault.is_none()).then_some(expanded.interpreter.selection);
    out.extend(fault.iter().flatten());
    if is_definite {
        let responses_len = out.len();
        // A BER integer is signed, so from 128 it takes two bytes.
        match expanded.count.to_be_bytes() {
            [0, low @ 0..=0x7F] => out.extend([COUNT, 1, low]),
            [high, low] => out.extend([COUNT, 2, high, low]),
        }
        out.rotate_left(responses_len);
        tlv::wrap(DEFINITE_RESPONSES, 0, out);
    } else {
        out.splice(..0, [INDEFINITE_RESPONSES, 0x80]);
        out.extend([0, 0]);
    }
    fault.is_none()
}

/// The response has the number of commands that ran, and the last one's status word and data (5.1.2).
fn run_compact(mut script: &[u8], interpreter: &mut Interpreter<'_>, out: &mut Vec<u8>) -> bool {
    let (mut count, mut last) = (0u8, word::OK);
    out.resize(3, 0);
    while !script.is_empty() && !word::ends_script(last) {
        out.truncate(3);
        count = count.saturating_add(1);
        last = match Apdu::take_compact(&mut script) {
            Some(apdu) => interpreter.execute(apdu, out),
            None => *interpreter.last_word.insert(word::WRONG_LENGTH),
        };
    }
    out[0] = count;
    out[1..3].copy_from_slice(&last.to_be_bytes());
    true
}

struct Expanded<'a, 'b> {
    interpreter: &'a mut Interpreter<'b>,
    is_definite: bool,
    /// Where the script before stopped, if it announced a sequel.
    previous: Option<Selection>,
    continues: bool,
    count: u16,
}

impl Expanded<'_, '_> {
    /// Appends the response objects. The error is the object that reports a bad format.
    fn run(&mut self, mut objects: &[u8], out: &mut Vec<u8>) -> Result<(), [u8; 3]> {
        // A definite response keeps the result of a command without Le only if it is the last.
        let mut kept_len = 0;
        while !objects.is_empty() {
            self.count += 1;
            let fault = if objects.len() == 1 { NO_LENGTH } else { WRONG_LENGTH };
            let (tag, value) = tlv::take(&mut objects).ok_or(fault)?;
            match tag {
                IMMEDIATE_ACTION | ERROR_ACTION => continue,
                CHAINING => {
                    self.chain(value)?;
                    continue;
                }
                _ if tag & 0x7F == COMMAND_APDU => {}
                _ => return Err(UNKNOWN_TAG),
            }
            let apdu = Apdu::parse(value).ok_or(WRONG_LENGTH)?;
            out.truncate(kept_len);
            if kept_len > MAX_RESPONSE {
                self.interpreter.forced_word = Some(word::TRUNCATED);
            }
            let word = self.interpreter.execute(apdu, out);
            out.extend(word.to_be_bytes());
            tlv::wrap(RESPONSE_APDU, kept_len, out);
            if apdu.expected.is_some() || !self.is_definite {
                kept_len = out.len();
            }
            if word::ends_script(word) {
                break;
            }
        }
        Ok(())
    }

    fn chain(&mut self, position: &[u8]) -> Result<(), [u8; 3]> {
        match position {
            [0x01 | 0x11] => {}
            [0x02 | 0x03] => self.interpreter.selection = self.previous.ok_or(NO_SCRIPT_BEFORE)?,
            _ => return Err(UNSUPPORTED_CHAINING),
        }
        self.continues = position != [0x03];
        Ok(())
    }
}
