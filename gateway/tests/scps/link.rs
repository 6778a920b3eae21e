//! A UDP relay for one client, which a test can cut or make lossy.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

pub(crate) struct Link {
    pub(crate) address: SocketAddr,
    loss_percent: Arc<AtomicUsize>,
}

impl Link {
    pub(crate) fn to(server: SocketAddr) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let link = Self { address: socket.local_addr().unwrap(), loss_percent: Arc::default() };
        let loss_percent = link.loss_percent.clone();
        thread::spawn(move || {
            let (mut client, mut packet, mut random) =
                (server, [0; 2048], fastrand::Rng::with_seed(1));
            while let Ok((len, from)) = socket.recv_from(&mut packet) {
                if from != server {
                    client = from;
                }
                if random.usize(..100) >= loss_percent.load(Relaxed) {
                    let _ = socket
                        .send_to(&packet[..len], if from == server { client } else { server });
                }
            }
        });
        link
    }

    pub(crate) fn lose(&self, percent: usize) {
        self.loss_percent.store(percent, Relaxed);
    }
}
