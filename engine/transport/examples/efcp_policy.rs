//! Replaces one of EFCP's policies, and shows its effect on two flows that talk in memory.
//!
//! `cargo run -p tpgate-transport --example efcp_policy`

use std::error::Error;
use std::net::Ipv4Addr;
use std::sync::Arc;

use tpgate_transport::efcp::{Connection, DefaultPolicies, Policies, Sending, Settings};
use tpgate_transport::{Buffers, Flow, Instant, Ports, Protocol};

const SDUS: usize = 10;

/// For a path with little buffer: whatever the receiver allows, at most four PDUs are outstanding.
#[derive(Debug)]
struct FourAtATime;

impl Policies for FourAtATime {
    fn transmission_control(&self, state: &Sending<'_>) -> bool {
        state.outstanding < 4 && DefaultPolicies.transmission_control(state)
    }
}

/// Hands all that `from` has to send to `to`, and returns the number of PDUs.
fn carry(
    from: &mut Connection,
    to: &mut Connection,
    settings: &Settings,
    now: Instant,
    buffers: &mut Buffers,
) -> usize {
    let (mut datagram, mut count) = (Vec::new(), 0);
    from.handle_timeout(now, buffers);
    while from.poll_transmit(now, buffers, &mut datagram).is_some() {
        let taken = Connection::parse(settings, &datagram, true)
            .and_then(|pdu| to.handle_packet(&pdu, now, buffers));
        count += usize::from(taken.is_ok());
        datagram.clear();
    }
    count
}

/// Sends the SDUs, and returns how many PDUs went out between one ack and the next.
fn bursts(policies: impl Policies + 'static) -> Result<Vec<usize>, Box<dyn Error>> {
    let mut settings = Settings::default();
    settings.policies = Arc::new(policies);
    settings.peer_address = settings.address;
    settings.check()?;

    let (settings, mut buffers, mut now) =
        (Arc::new(settings), Buffers::new(1 << 20), Instant::ZERO);
    // With no handshake, both ends can simply open. A real program passes random entropy.
    let [mut sender, mut receiver] = [(1, 2), (2, 1)].map(|(local, peer)| {
        let ip = Ipv4Addr::LOCALHOST.into();
        let name = Connection::name_for(&settings, Ports { local, peer }, ip, ip);
        Connection::connect(settings.clone(), name, local.into(), now)
    });
    for _ in 0..SDUS {
        sender.send(b"hello", &mut buffers)?;
    }

    let mut bursts = Vec::new();
    while let burst @ 1.. = carry(&mut sender, &mut receiver, &settings, now, &mut buffers) {
        bursts.push(burst);
        now = now + settings.ack_delay;
        carry(&mut receiver, &mut sender, &settings, now, &mut buffers);
    }
    Ok(bursts)
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("PDUs between acks, by default:     {:?}", bursts(DefaultPolicies)?);
    println!("PDUs between acks, four at a time: {:?}", bursts(FourAtATime)?);
    Ok(())
}

#[test]
fn the_replaced_policy_limits_each_burst() -> Result<(), Box<dyn Error>> {
    assert_eq!(bursts(DefaultPolicies)?, [SDUS]);
    assert_eq!(bursts(FourAtATime)?, [4, 4, 2]);
    main()
}
