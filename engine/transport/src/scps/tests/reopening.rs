//! A window that opens again is announced, once, however scaling rounds it.

use super::host::{Host, route, settings_on};
use crate::Flow;
use crate::scps::RouteSettings;

/// The peer has sent `bytes`, which nobody has read.
fn unread(pipe: u32, bytes: u32) -> Host {
    let settings = settings_on(RouteSettings { receive_pipe: Some(pipe), ..route() });
    let mut host = Host::established(settings, "mss=1460 ws=0");
    host.reading = false;
    for start in (0..bytes).step_by(1460) {
        host.receive(&format!(". {}+{} ack=1", start + 1, (bytes - start).min(1460))).unwrap();
        host.packets();
    }
    host
}

/// The windows that are announced when `len` bytes are read.
fn read(host: &mut Host, len: usize) -> Vec<u16> {
    let (connection, buffers) = host.flow();
    connection.read_part(len, buffers, &mut Vec::new());
    host.read += len as u64;
    host.packets().iter().map(|packet| packet.window).collect()
}

#[test]
fn an_update_that_rounding_makes_worthwhile_is_sent_once() {
    // With a shift of 3, the 1,463 bytes that are left show as 1,456.
    let mut host = unread(1 << 18, (1 << 18) - 1463);
    assert_eq!(read(&mut host, 1457), [2920 / 8]);
}

#[test]
fn a_window_too_small_for_a_segment_is_updated() {
    let mut host = unread(2048, 1460);
    assert_eq!(read(&mut host, 1460), [2048]);
}

/// Otherwise a long path carries only the first update's worth for a round trip.
#[test]
fn updates_follow_a_reader_that_drains_a_large_pipe() {
    let mut host = unread(1 << 20, 1 << 20);
    let windows: Vec<u16> = (0..32).flat_map(|_| read(&mut host, 1 << 15)).collect();
    assert_eq!(windows, [1024, 2048, 4096, 8192]);
}

/// RFC 9293 3.10.7.4: a peer that probed with an octet numbers its acknowledgements after it.
#[test]
fn an_acknowledgement_behind_a_window_probe_counts() {
    let mut host = unread(2048, 2048);
    host.write(10, &["P. 1+10 ack=2049 win=0"]);
    host.on(". 2050 ack=11", &[]);
    host.wait(5000);
}
