//! TCP in IP as the tests write and read it. It shares no code with SCPS-TP's codec, so each
//! checks the other.

use std::net::{IpAddr, SocketAddr};

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const ACK: u8 = 0x10;
pub const COMPRESSED: u8 = 105;

/// Of a compressed header nothing is decoded: all that follows the IP header is then `data`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub protocol: u8,
    pub class: u8,
    pub seq: u32,
    pub ack: u32,
    pub flags: u8,
    pub window: u16,
    pub urgent: u16,
    pub options: Vec<u8>,
    pub data: Vec<u8>,
}

pub fn checksum(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0));
    let sum: u64 = bytes.chunks(2).map(word).sum();
    !(if sum == 0 { 0 } else { ((sum - 1) % 0xFFFF + 1) as u16 })
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

pub fn word(bytes: &[u8]) -> u32 {
    u32::from_be_bytes(bytes[..4].try_into().unwrap())
}

fn half(bytes: &[u8]) -> u16 {
    u16::from_be_bytes([bytes[0], bytes[1]])
}

impl Packet {
    pub fn new(source: SocketAddr, destination: SocketAddr) -> Self {
        Self {
            source,
            destination,
            protocol: 6,
            class: 0,
            seq: 0,
            ack: 0,
            flags: 0,
            window: u16::MAX,
            urgent: 0,
            options: Vec::new(),
            data: Vec::new(),
        }
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// Each option's kind, and where its value is in `options`.
    pub fn option_places(&self) -> Vec<(u8, std::ops::Range<usize>)> {
        let (mut places, mut at) = (Vec::new(), 0);
        while let Some(&kind) = self.options.get(at).filter(|&&kind| kind != 0) {
            let len = if kind == 1 { 1 } else { self.options[at + 1].into() };
            places.extend((kind != 1).then_some((kind, at + 2..at + len)));
            at += len;
        }
        places
    }

    /// The checksum of `transport` with this packet's pseudo-header.
    pub fn transport_checksum(&self, transport: &[u8]) -> u16 {
        let [source, destination] = [self.source, self.destination].map(|end| octets(end.ip()));
        let len = (transport.len() as u16).to_be_bytes();
        checksum(&[&source, &destination, &[0, self.protocol][..], &len, transport].concat())
    }

    /// `transport` behind this packet's IP header.
    pub fn wrap(&self, transport: &[u8]) -> Vec<u8> {
        let addresses = [octets(self.source.ip()), octets(self.destination.ip())].concat();
        if self.source.is_ipv6() {
            let first = (6 << 28 | u32::from(self.class) << 20).to_be_bytes();
            let len = (transport.len() as u16).to_be_bytes();
            return [&first[..], &len, &[self.protocol, 64], &addresses, transport].concat();
        }
        let [high, low] = (20 + transport.len() as u16).to_be_bytes();
        let mut header = vec![0x45, self.class, high, low, 0, 0, 0x40, 0, 64, self.protocol, 0, 0];
        header.extend(addresses);
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum.to_be_bytes());
        [&header, transport].concat()
    }

    /// As [`Self::wrap`], with the checksum filled in at `at`.
    pub fn seal(&self, mut transport: Vec<u8>, at: usize) -> Vec<u8> {
        transport[at..at + 2].fill(0);
        let sum = self.transport_checksum(&transport);
        transport[at..at + 2].copy_from_slice(&sum.to_be_bytes());
        self.wrap(&transport)
    }

    /// The TCP header and data, without a checksum.
    pub fn segment(&self) -> Vec<u8> {
        let header_len = 20 + self.options.len().next_multiple_of(4);
        assert!(header_len <= 60, "the options do not fit");
        let words = [
            u32::from(self.source.port()) << 16 | u32::from(self.destination.port()),
            self.seq,
            self.ack,
            (header_len as u32) << 26 | u32::from(self.flags) << 16 | u32::from(self.window),
            self.urgent.into(),
        ];
        let mut segment = [words.map(u32::to_be_bytes).as_flattened(), &self.options].concat();
        segment.resize(header_len, 0);
        segment.extend(&self.data);
        segment
    }

    pub fn encode(&self) -> Vec<u8> {
        self.seal(self.segment(), 16)
    }

    /// Panics unless the lengths and checksums are right.
    pub fn decode(bytes: &[u8]) -> Self {
        let (mut packet, transport) = Self::decode_ip(bytes);
        if !matches!(packet.protocol, 6 | 106) {
            packet.data = transport.into();
            return packet;
        }
        assert_eq!(packet.transport_checksum(transport), 0);
        packet.source.set_port(half(transport));
        packet.destination.set_port(half(&transport[2..]));
        let (header, data) = transport.split_at(usize::from(transport[12] >> 4) * 4);
        Self {
            seq: word(&header[4..]),
            ack: word(&header[8..]),
            flags: header[13],
            window: half(&header[14..]),
            urgent: half(&header[18..]),
            options: header[20..].into(),
            data: data.into(),
            ..packet
        }
    }

    fn decode_ip(bytes: &[u8]) -> (Self, &[u8]) {
        if bytes[0] >> 4 == 6 {
            let end = |at: usize| (<[u8; 16]>::try_from(&bytes[at..at + 16]).unwrap(), 0).into();
            assert_eq!(usize::from(half(&bytes[4..])), bytes.len() - 40);
            let (protocol, class) = (bytes[6], (word(bytes) >> 20) as u8);
            return (Self { protocol, class, ..Self::new(end(8), end(24)) }, &bytes[40..]);
        }
        let end = |at: usize| (word(&bytes[at..]).to_be_bytes(), 0).into();
        assert_eq!((bytes[0], checksum(&bytes[..20])), (0x45, 0));
        assert_eq!(usize::from(half(&bytes[2..])), bytes.len());
        (Self { protocol: bytes[9], class: bytes[1], ..Self::new(end(12), end(16)) }, &bytes[20..])
    }
}
