//! `--addresses`: an IP address for each card.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::{Context, ensure};
use tpgate_io::IpNet;

/// One thread's part of a network. The threads' cards take the addresses in turn, from the second on.
#[derive(Clone, Copy, Debug)]
pub(super) struct CardAddresses {
    pub(super) network: IpNet,
    thread: u32,
    threads: u32,
}

impl CardAddresses {
    pub(super) fn new(network: IpNet, flows: usize, target: SocketAddr) -> anyhow::Result<Self> {
        let network = network.trunc();
        ensure!(
            network.addr().is_ipv4() == target.is_ipv4(),
            "--addresses {network} cannot reach {target}"
        );
        let size = 1u128.checked_shl((network.max_prefix_len() - network.prefix_len()).into());
        // The first and the last address of a network are no host's.
        let room = size.unwrap_or(u128::MAX).saturating_sub(2);
        ensure!(
            room >= flows as u128,
            "--addresses {network} has room for {room} of {flows} flows"
        );
        Ok(Self { network, thread: 0, threads: 1 })
    }

    pub(super) fn of_thread(self, thread: usize, threads: usize) -> Self {
        Self { thread: thread as u32, threads: threads as u32, ..self }
    }

    #[inline]
    pub(super) fn of_card(&self, slot: u32) -> IpAddr {
        // A damaged reply can name a slot that does not exist.
        let number = slot.wrapping_mul(self.threads).wrapping_add(self.thread).wrapping_add(1);
        match self.network.addr() {
            IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits().wrapping_add(number)).into(),
            IpAddr::V6(first) => {
                Ipv6Addr::from_bits(first.to_bits().wrapping_add(number.into())).into()
            }
        }
    }

    /// The address for the kernel's sockets, which send from each card's. That takes a local route.
    pub(super) fn wildcard(&self) -> anyhow::Result<IpAddr> {
        let network = self.network;
        let (any, further) = match network {
            IpNet::V4(_) => (Ipv4Addr::UNSPECIFIED.into(), ""),
            IpNet::V6(_) => {
                (Ipv6Addr::UNSPECIFIED.into(), "; sysctl -w net.ipv6.ip_nonlocal_bind=1")
            }
        };
        UdpSocket::bind((self.of_card(0), 0)).map(|_| any).with_context(|| {
            format!(
                "{network} is not this host's; run: ip route add local {network} dev lo{further}"
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_threads_cards_share_a_network_out() {
        let new = |network: &str, flows| {
            CardAddresses::new(network.parse().unwrap(), flows, ([192, 0, 2, 2], 1).into())
        };
        let all = new("198.18.0.9/15", 131_070).unwrap();
        let address = |thread, slot| all.of_thread(thread, 2).of_card(slot).to_string();
        assert_eq!([address(0, 0), address(1, 0)], ["198.18.0.1", "198.18.0.2"]);
        assert_eq!(address(1, 65_534), "198.19.255.254");
        assert!(new("198.18.0.0/15", 131_071).is_err() && new("2001:db8::/64", 1).is_err());
    }
}
