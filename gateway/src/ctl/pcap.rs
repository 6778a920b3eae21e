//! Captured packets as pcapng. A shard never sees the carrier's headers, so they are made anew.

use std::collections::HashMap;
use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::Result;
use etherparse::{IpHeaders, IpNumber, PacketBuilder, PacketBuilderStep};
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use tpgate_transport::tpkt;

use crate::ctl_protocol::Packet;

const HOP_LIMIT: u8 = 64;
/// A TPKT can be longer than an IP packet holds.
const SEGMENT: usize = 32 << 10;
/// The most TCP directions whose sequence numbers are tracked. Beyond this, all start from 0 again.
const MAX_STREAMS: usize = 1 << 20;
/// The library writes nanoseconds.
const RESOLUTION: u8 = 9;
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;

pub(super) struct Pcap<W: Write> {
    writer: PcapNgWriter<W>,
    /// For each TCP direction, the bytes written so far, which give its next sequence number.
    streams: HashMap<(SocketAddr, SocketAddr), u32>,
}

impl<W: Write> Pcap<W> {
    pub(super) fn new(out: W) -> Result<Self> {
        let mut writer = PcapNgWriter::new(out)?;
        let options = vec![InterfaceDescriptionOption::IfTsResol(RESOLUTION)];
        let interface = InterfaceDescriptionBlock { linktype: DataLink::RAW, snaplen: 0, options };
        writer.write_pcapng_block(interface)?;
        writer.get_mut().flush()?;
        Ok(Self { writer, streams: HashMap::new() })
    }

    pub(super) fn write(&mut self, packet: &Packet) -> Result<()> {
        let direction = if packet.outgoing { OUTBOUND } else { INBOUND };
        for frame in self.frames(packet)? {
            self.writer.write_pcapng_block(EnhancedPacketBlock {
                interface_id: 0,
                timestamp: Duration::from_micros(packet.micros),
                original_len: frame.len() as u32,
                data: frame.into(),
                options: vec![EnhancedPacketOption::Flags(direction)],
            })?;
        }
        Ok(self.writer.get_mut().flush()?)
    }

    fn frames(&mut self, packet: &Packet) -> Result<Vec<Vec<u8>>> {
        let (from, to) =
            if packet.outgoing { (packet.local, packet.peer) } else { (packet.peer, packet.local) };
        let (bytes, mut frame) = (hex::decode(&packet.bytes)?, Vec::new());
        match packet.carrier.as_str() {
            "tun" => frame = bytes,
            "tpkt" => return self.segments(from, to, &bytes),
            "ip" => ip(from, to).write(&mut frame, IpNumber::ISO_TP4, &bytes)?,
            _ => ip(from, to).udp(from.port(), to.port()).write(&mut frame, &bytes)?,
        }
        Ok(vec![frame])
    }

    fn segments(&mut self, from: SocketAddr, to: SocketAddr, bytes: &[u8]) -> Result<Vec<Vec<u8>>> {
        if self.streams.len() >= MAX_STREAMS {
            self.streams.clear();
        }
        let mut stream = Vec::new();
        tpkt::frame(&mut stream, |out| out.extend_from_slice(bytes));
        let acknowledged = self.streams.get(&(to, from)).copied().unwrap_or_default();
        let sent = self.streams.entry((from, to)).or_default();
        let segment = |part: &[u8]| {
            let (header, mut frame) =
                (ip(from, to).tcp(from.port(), to.port(), *sent, u16::MAX), Vec::new());
            header.psh().ack(acknowledged).write(&mut frame, part)?;
            *sent = sent.wrapping_add(part.len() as u32);
            Ok(frame)
        };
        stream.chunks(SEGMENT).map(segment).collect()
    }
}

fn ip(from: SocketAddr, to: SocketAddr) -> PacketBuilderStep<IpHeaders> {
    let wide = |address: IpAddr| match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    };
    match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            PacketBuilder::ipv4(from.octets(), to.octets(), HOP_LIMIT)
        }
        (from, to) => PacketBuilder::ipv6(wide(from), wide(to), HOP_LIMIT),
    }
}
