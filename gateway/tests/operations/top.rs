//! `ctl top` on a terminal.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};

use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{LocalModes, Winsize, tcgetattr, tcsetwinsize};

use crate::site::Site;
use crate::support::wait_for;

#[test]
fn it_fits_80_columns_and_q_quits() {
    let site = Site::start_with(|config| config.replace("cards", &"long".repeat(16)));
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let mut keyboard = File::from(openpt(flags).unwrap());
    unlockpt(&keyboard).unwrap();
    let terminal = ioctl_tiocgptpeer(&keyboard, flags).unwrap();
    tcsetwinsize(&terminal, Winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 })
        .unwrap();
    let mut top = site.command("top --interval 50ms");
    top.stdin(terminal.try_clone().unwrap()).stdout(terminal.try_clone().unwrap());
    let mut top = top.spawn().unwrap();

    let lines = BufReader::new(&keyboard).lines().map(|line| line.unwrap().replace("\x1b[K", ""));
    let view: Vec<_> = lines.take_while(|line| !line.starts_with("BACKEND")).collect();
    keyboard.write_all(b"q").unwrap();
    assert!(wait_for("top to quit", || top.try_wait().unwrap()).success());
    assert!(
        tcgetattr(&terminal).unwrap().local_modes.contains(LocalModes::ICANON | LocalModes::ECHO)
    );

    for start in ["LISTENER", "SHARD"] {
        let heading = view.iter().find(|line| line.starts_with(start)).unwrap();
        assert!(heading.len() < 80 && heading.ends_with("RESENT  DROPPED"), "{view:#?}");
    }
    let row = view.iter().find(|line| line.starts_with("longlong")).unwrap();
    assert_eq!(row.split_whitespace().count(), 8, "{view:#?}");
}
