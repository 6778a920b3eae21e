//! Taking two numbers in a compressed header's pseudo-header must not let a flipped bit through.

use super::super::host::{Host, settings};
use super::compression::{BOTH_WAYS, Compressed};

#[test]
fn no_flipped_bit_passes_whichever_number_the_peer_sums() {
    for (protocol, summed_as) in [(6, 105), (6, 6), (106, 105), (106, 106)] {
        let mut host = Host::listening(settings());
        host.notation.protocol = protocol;
        let mut connection = Compressed::accept(host, BOTH_WAYS, summed_as);
        connection.on("21 01 ffff [1]", 0..0, &[]);
        let packet = connection.packet("21 02 <1>", 1..101, summed_as);
        for bit in 0..packet.len() * 8 {
            let mut damaged = packet.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            let taken = connection.host.receive_bytes(&damaged);
            assert!(taken.is_err(), "bit {bit}, protocol {protocol} summed as {summed_as}");
        }
        connection.on("21 02 <1>", 1..101, &[("03 ff9b <101> [1]", 0)]);
    }
}
