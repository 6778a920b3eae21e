//! The scenarios of Annex A, from the side of each host.

use super::host::{Host, settings};
use crate::cattp::Settings;
use crate::{DropReason, Ending, Event};

/// Host A, about to send number 100.
fn host_a() -> Host {
    let mut a = Host::connecting(settings(), 99);
    a.expect(&["SYN 99"]);
    a.on("SYN 200 99/5", &["ACK 100 200/5"]);
    a
}

/// Host B, about to receive number 100.
fn host_b() -> Host {
    Host::listening(settings()).opened_by("SYN 99", "ACK 100 200/5")
}

/// Host B in A.6 and A.7: it has received number 100 and sends 200 next.
fn survivor() -> Host {
    let mut b = Host::listening(settings());
    b.initial = 199;
    b.opened_by("SYN 100", "ACK 101 199/5")
}

/// A.1
#[test]
fn a1_establishment_host_a() {
    let mut a = Host::connecting(settings(), 100);
    a.expect(&["SYN 100"]);
    a.on("SYN 200 100/5", &["ACK 101 200/5"]);
    a.write("a", &["DATA 101 200/5 a"]);
    a.on("ACK 201 101/5", &[]);
    assert_eq!(a.events, [Event::Opened, Event::Acknowledged { sdus: 1, bytes: 1 }]);
}

/// A.1
#[test]
fn a1_establishment_host_b() {
    let mut b = Host::listening(settings());
    b.on("SYN 100", &["SYN 200 100/5"]);
    assert_eq!(b.events, []);
    b.on("ACK 101 200/5", &[]);
    assert_eq!(b.events, [Event::Opened]);
    b.on("DATA 101 200/5 a", &["ACK 201 101/5"]);
    assert_eq!(b.sdus, ["a"]);
}

/// A.2
#[test]
fn a2_lost_pdu_host_a() {
    let mut a = host_a();
    a.write("a", &["DATA 100 200/5 a"]);
    a.on("ACK 201 100/5", &[]);
    a.write("b", &["DATA 101 200/5 b"]);
    a.write("c", &["DATA 102 200/5 c"]);
    a.on("ACK 201 100/5 ea=102", &[]);
    a.write("d", &["DATA 103 200/5 d"]);
    a.on("ACK 201 100/5 ea=102,103", &["DATA 101 200/5 b"]);
    a.on("ACK 201 103/5", &[]);
    a.write("e", &["DATA 104 200/5 e"]);
    a.on("ACK 201 104/5", &[]);
    a.wait(60_000);
}

/// A.2
#[test]
fn a2_lost_pdu_host_b() {
    let mut b = host_b();
    b.on("DATA 100 200/5 a", &["ACK 201 100/5"]);
    b.on("DATA 102 200/5 c", &["ACK 201 100/5 ea=102"]);
    b.on("DATA 103 200/5 d", &["ACK 201 100/5 ea=102,103"]);
    assert_eq!(b.sdus, ["a"]);
    b.on("DATA 101 200/5 b", &["ACK 201 103/5"]);
    b.on("DATA 104 200/5 e", &["ACK 201 104/5"]);
    assert_eq!(b.sdus, ["a", "b", "c", "d", "e"]);
}

/// A.3
#[test]
fn a3_out_of_order_host_a() {
    let mut a = host_a();
    a.write("a", &["DATA 100 200/5 a"]);
    a.on("ACK 201 100/5", &[]);
    a.write("b", &["DATA 101 200/5 b"]);
    a.write("c", &["DATA 102 200/5 c"]);
    a.on("ACK 201 100/5 ea=102", &[]);
    a.write("d", &["DATA 103 200/5 d"]);
    a.on("ACK 201 103/5", &[]);
    a.write("e", &["DATA 104 200/5 e"]);
    a.on("ACK 201 104/5", &[]);
    a.wait(60_000);
}

/// A.3
#[test]
fn a3_out_of_order_host_b() {
    let mut b = host_b();
    b.on("DATA 100 200/5 a", &["ACK 201 100/5"]);
    b.on("DATA 102 200/5 c", &["ACK 201 100/5 ea=102"]);
    b.receive("DATA 103 200/5 d").unwrap();
    b.on("DATA 101 200/5 b", &["ACK 201 103/5"]);
    b.on("DATA 104 200/5 e", &["ACK 201 104/5"]);
    assert_eq!(b.sdus, ["a", "b", "c", "d", "e"]);
}

/// Host A in A.4 and A.5, which begin alike: it sends 100 to 106 ahead of their acknowledgements.
fn host_a_on_a_long_path() -> Host {
    let mut a = host_a();
    for seq in 100..=104 {
        a.write("x", &[&format!("DATA {seq} 200/5 x")]);
        a.wait(100);
    }
    a.write("y", &[]);
    a.write("z", &[]);
    a.on("ACK 201 100/5", &["DATA 105 200/5 y"]);
    a.on("ACK 201 101/5", &["DATA 106 200/5 z"]);
    a.on("ACK 201 102/5", &[]);
    a
}

/// A.4
#[test]
fn a4_long_delay_host_a() {
    let mut a = host_a_on_a_long_path();
    for ack in 103..=106 {
        a.wait(100);
        a.on(&format!("ACK 201 {ack}/5"), &[]);
    }
    a.wait(60_000);
    assert_eq!(a.held_bytes(), 0);
}

/// A.4
#[test]
fn a4_long_delay_host_b() {
    let mut b = host_b();
    for seq in 100..=106 {
        b.on(&format!("DATA {seq} 200/5 x"), &[&format!("ACK 201 {seq}/5")]);
        b.wait(100);
    }
    assert_eq!(b.sdus.len(), 7);
}

/// A.5
#[test]
fn a5_long_delay_with_loss_host_a() {
    let mut a = host_a_on_a_long_path();
    a.on("ACK 201 102/5 ea=104", &[]);
    a.wait(100);
    a.on("ACK 201 102/5 ea=104,105", &["DATA 103 200/5 x"]);
    a.on("ACK 201 102/5 ea=104,105,106", &[]);
    a.on("ACK 201 106/5", &[]);
    a.wait(60_000);
    assert_eq!(a.held_bytes(), 0);
}

/// A.5
#[test]
fn a5_long_delay_with_loss_host_b() {
    let mut b = host_b();
    b.on("DATA 100 200/5 a", &["ACK 201 100/5"]);
    b.on("DATA 101 200/5 b", &["ACK 201 101/5"]);
    b.on("DATA 102 200/5 c", &["ACK 201 102/5"]);
    b.on("DATA 104 200/5 e", &["ACK 201 102/5 ea=104"]);
    b.on("DATA 105 200/5 f", &["ACK 201 102/5 ea=104,105"]);
    b.on("DATA 106 200/5 g", &["ACK 201 102/5 ea=104,105,106"]);
    b.on("DATA 103 200/5 d", &["ACK 201 106/5"]);
    assert_eq!(b.sdus.concat(), "abcdefg");
}

/// A.6
#[test]
fn a6_crash_recovery_host_a() {
    let mut a = Host::connecting(settings(), 400);
    a.expect(&["SYN 400"]);
    a.drops("ACK 200 100/5", DropReason::BadAck, &["RST 101 reason=4"]);
    a.after(1000, &["SYN 400"]);
    a.on("SYN 700 400/5", &["ACK 401 700/5"]);
    assert_eq!(a.events, [Event::Opened]);
}

/// A.6
#[test]
fn a6_crash_recovery_host_b() {
    let mut b = survivor();
    b.drops("SYN 400", DropReason::Unexpected, &["ACK 200 100/5"]);
    b.on("RST 101 reason=4", &[]);
    assert_eq!(b.ended(), Some((Ending::PeerReset(4), 0)));
    b.initial = 700;
    b.on("SYN 400", &["SYN 700 400/5"]);
}

/// A.7
#[test]
fn a7_half_open_host_a() {
    Host::listening(settings()).on("DATA 200 100/5 a", &["RST 101 reason=4"]);
}

/// A.7
#[test]
fn a7_half_open_host_b() {
    let mut b = survivor();
    b.write("a", &["DATA 200 100/5 a"]);
    b.on("RST 101 reason=4", &[]);
    assert_eq!(b.ended(), Some((Ending::PeerReset(4), 1)));
}

/// A.8. Its step 4 has number 201 for 101.
#[test]
fn a8_dynamic_window_server() {
    let mut server = Host::connecting(Settings { window: 9, ..settings() }, 100);
    server.expect(&["SYN 100"]);
    server.on("SYN 200 100/5", &["ACK 101 200/9"]);
    server.write("a", &["DATA 101 200/9 a"]);
    server.on("ACK 201 101/4", &[]);
    server.write("b", &["DATA 102 200/9 b"]);
    server.write("c", &["DATA 103 200/9 c"]);
    server.on("ACK 201 101/4 ea=103", &[]);
    server.write("d", &["DATA 104 200/9 d"]);
    server.on("ACK 201 101/4 ea=103,104", &["DATA 102 200/9 b"]);
    server.on("ACK 201 104/1", &[]);
    server.write("e", &["DATA 105 200/9 e"]);
    server.write("f", &[]);
    server.on("ACK 201 105/0", &[]);
    server.after(1000, &["NUL 106 200/9"]);
    server.on("ACK 201 106/0", &[]);
    server.on("ACK 201 106/5", &["DATA 107 200/9 f"]);
    server.on("ACK 201 107/4", &[]);
    server.wait(60_000);
}

/// A.8. Its step 18 reopens the window with a bare ACK, where 5.3.3 demands NUL.
#[test]
fn a8_dynamic_window_card() {
    let mut card = Host::listening(settings());
    card.reading = false;
    card.on("SYN 100", &["SYN 200 100/5"]);
    card.on("ACK 101 200/9", &[]);
    card.on("DATA 101 200/9 a", &["ACK 201 101/4"]);
    card.on("DATA 103 200/9 c", &["ACK 201 101/4 ea=103"]);
    card.on("DATA 104 200/9 d", &["ACK 201 101/4 ea=103,104"]);
    card.on("DATA 102 200/9 b", &["ACK 201 104/1"]);
    card.on("DATA 105 200/9 e", &["ACK 201 105/0"]);
    card.on("NUL 106 200/9", &["ACK 201 106/0"]);
    card.reading = true;
    card.expect(&["NUL 201 106/5"]);
    assert_eq!(card.sdus.concat(), "abcde");
    card.reading = false;
    card.on("DATA 107 201/9 f", &["ACK 202 107/4"]);
}
