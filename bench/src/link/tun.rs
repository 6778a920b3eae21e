//! The link's ends as two TUN devices. A descriptor follows its device into another namespace.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, ensure};
use tun_rs::{DeviceBuilder, SyncDevice};

use super::emulator::{BATCH, DIRECTIONS, Direction, Endpoints, MAX_PACKET};

/// Deep enough that a burst reaches the link's own queue, where its losses are counted.
const DEVICE_QUEUE: u32 = 10_000;

pub(super) struct Devices {
    /// The near device, which forward packets are read from, and the far one.
    devices: [(String, SyncDevice); 2],
    buffer: Vec<u8>,
}

impl Devices {
    pub(super) fn open([near, far]: [&str; 2]) -> anyhow::Result<Self> {
        ensure!(near != far, "--tun needs two different devices");
        Ok(Self { devices: [open(near)?, open(far)?], buffer: vec![0; MAX_PACKET] })
    }
}

fn open(name: &str) -> anyhow::Result<(String, SyncDevice)> {
    let builder = DeviceBuilder::new().name(name).tx_queue_len(DEVICE_QUEUE).enable(true);
    let device = builder.build_sync().map_err(|error| {
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => " (it takes CAP_NET_ADMIN and /dev/net/tun)",
            _ => "",
        };
        anyhow::Error::new(error).context(format!("cannot open the TUN device {name}{remedy}"))
    })?;
    device.set_nonblocking(true)?;
    Ok((name.to_owned(), device))
}

impl Endpoints for Devices {
    type Packet = Vec<u8>;

    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.devices.iter().map(|(_, device)| device.as_fd()).collect()
    }

    fn read(&mut self, mut take: impl FnMut(Direction, Vec<u8>, usize)) -> anyhow::Result<()> {
        for (direction, (name, device)) in DIRECTIONS.into_iter().zip(&self.devices) {
            for _ in 0..BATCH {
                let len = match device.recv(&mut self.buffer) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    read => read.with_context(|| format!("the device {name} is gone"))?,
                };
                take(direction, self.buffer[..len].to_vec(), len);
            }
        }
        Ok(())
    }

    fn write(&mut self, direction: Direction, packet: Vec<u8>) -> io::Result<()> {
        let (_, device) = &self.devices[1 - direction as usize];
        device.send(&packet).map(drop)
    }
}
