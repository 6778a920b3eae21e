//! The terminal, as `top` uses it: a view that replaces the last, and a key that quits.

use std::io::{self, IsTerminal, Read, Write};
use std::thread;

use crossbeam::channel::{Receiver, Sender, bounded};
use rustix::process::getpgrp;
use rustix::termios::{
    LocalModes, OptionalActions, SpecialCodeIndex, Termios, tcgetattr, tcgetpgrp, tcgetwinsize,
    tcsetattr,
};
use signal_hook::consts::{SIGINT, SIGQUIT, SIGTERM};
use signal_hook::iterator::Signals;

const HOME: &str = "\x1b[H";
const CLEAR_LINE: &str = "\x1b[K";
const CLEAR_BELOW: &str = "\x1b[J";
/// The rows and columns of a terminal that does not tell its size.
const USUAL_SIZE: (u16, u16) = (24, 80);

/// Reads keys as they are pressed. Dropping it gives the terminal its former settings.
pub(super) struct Keyboard {
    former: Termios,
    /// Gets a message for `q`, and for a signal that ends the program.
    pub(super) quit: Receiver<()>,
}

impl Keyboard {
    /// Gives `None` unless this program is in the foreground of a terminal.
    pub(super) fn open() -> io::Result<Option<Self>> {
        let is_in_background = tcgetpgrp(io::stdin()).is_ok_and(|group| group != getpgrp());
        if !io::stdin().is_terminal() || !io::stdout().is_terminal() || is_in_background {
            return Ok(None);
        }
        let (sender, quit) = bounded(1);
        let (mut signals, on_signal) = (Signals::new([SIGINT, SIGQUIT, SIGTERM])?, sender.clone());
        thread::Builder::new()
            .spawn(move || signals.forever().next().map(|_| on_signal.send(())))?;
        let keyboard = Self { former: tcgetattr(io::stdin())?, quit };
        let mut settings = keyboard.former.clone();
        settings.local_modes -= LocalModes::ICANON | LocalModes::ECHO;
        settings.special_codes[SpecialCodeIndex::VMIN] = 1;
        tcsetattr(io::stdin(), OptionalActions::Now, &settings)?;
        thread::Builder::new().spawn(move || await_q(&sender))?;
        Ok(Some(keyboard))
    }
}

impl Drop for Keyboard {
    fn drop(&mut self) {
        // A terminal that has gone needs no settings.
        let _ = tcsetattr(io::stdin(), OptionalActions::Now, &self.former);
    }
}

fn await_q(quit: &Sender<()>) {
    if io::stdin().lock().bytes().map_while(Result::ok).any(|key| b"qQ".contains(&key)) {
        let _ = quit.send(());
    }
}

/// The rows and columns that a view can use, if standard output is a terminal. The last of each stays
/// free, so that nothing scrolls.
pub(super) fn room() -> Option<(usize, usize)> {
    let size = tcgetwinsize(io::stdout()).ok()?;
    let size = Some((size.ws_row, size.ws_col)).filter(|&(rows, columns)| rows > 1 && columns > 1);
    let (rows, columns) = size.unwrap_or(USUAL_SIZE);
    Some((usize::from(rows) - 1, usize::from(columns) - 1))
}

/// Replaces the last view. Long lines are folded, and those below the last row are left out.
pub(super) fn show(view: &str, (rows, columns): (usize, usize)) -> io::Result<()> {
    let fold = |line: &str| {
        let characters: Vec<_> = line.chars().collect();
        let parts = characters.chunks(columns).map(String::from_iter);
        parts.chain(line.is_empty().then(String::new)).collect::<Vec<_>>()
    };
    let lines = view.lines().flat_map(fold).take(rows);
    let lines: String = lines.map(|line| line + CLEAR_LINE + "\n").collect();
    let mut out = io::stdout();
    write!(out, "{HOME}{lines}{CLEAR_BELOW}").and_then(|()| out.flush())
}
