use tpgate_relay::proxy::write_header;

use crate::hex;

fn assert_header(source: &str, destination: &str, identity: &[u8], after_signature: &str) {
    let address = |text: &str| text.parse().expect("an address");
    let mut out = vec![0x99];
    write_header(&mut out, address(source), address(destination), identity);
    assert_eq!(out, hex(&format!("99 0d0a0d0a000d0a515549540a {after_signature}")));
}

#[test]
fn ipv4_with_an_identity() {
    let expected = "21 11 0011 c0000207 7f000001 9c40 1771 e0 0002 9894";
    assert_header("192.0.2.7:40000", "127.0.0.1:6001", &[0x98, 0x94], expected);
}

#[test]
fn an_empty_identity_is_left_out() {
    assert_header("192.0.2.7:1", "127.0.0.1:2", &[], "21 11 000c c0000207 7f000001 0001 0002");
}

#[test]
fn ipv6() {
    let expected = "21 21 0028 20010db8000000000000000000000007 00000000000000000000000000000001 0001 0002 e0 0001 aa";
    assert_header("[2001:db8::7]:1", "[::1]:2", &[0xaa], expected);
}

#[test]
fn mixed_families_become_ipv6() {
    let (mapped, loopback) =
        ("00000000000000000000ffffc0000207", "00000000000000000000000000000001");
    assert_header(
        "192.0.2.7:1",
        "[::1]:2",
        &[],
        &format!("21 21 0024 {mapped} {loopback} 0001 0002"),
    );
    assert_header(
        "[::1]:1",
        "192.0.2.7:2",
        &[],
        &format!("21 21 0024 {loopback} {mapped} 0001 0002"),
    );
}

#[test]
fn ipv4_on_a_dual_stack_socket_stays_ipv4() {
    assert_header(
        "[::ffff:192.0.2.7]:1",
        "[::ffff:127.0.0.1]:2",
        &[],
        "21 11 000c c0000207 7f000001 0001 0002",
    );
}
