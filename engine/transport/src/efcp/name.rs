//! The key by which a PDU finds its flow: both addresses, both CEP-ids and the QoS id.

use std::hash::{Hash, Hasher};
use std::net::IpAddr;

use super::Settings;
use crate::{FlowName, Ports};

/// A flow's addresses, QoS id and CEP-ids (6.4), as seen from our end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name {
    pub(super) local_address: u64,
    pub(super) peer_address: u64,
    pub(super) local_cep: u32,
    pub(super) peer_cep: u32,
    pub(super) qos_id: u16,
}

impl Name {
    pub(super) fn dialled(settings: &Settings, ports: Ports) -> Self {
        let max_cep_id = settings.syntax.max_cep_id();
        Self {
            local_address: settings.address,
            peer_address: settings.peer_address,
            local_cep: u32::from(ports.local) & max_cep_id,
            peer_cep: u32::from(ports.peer).min(max_cep_id),
            qos_id: settings.qos_id,
        }
    }
}

/// One write, since a keyed hash pays for each.
impl Hash for Name {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let mut bytes = [0; 26];
        bytes[..8].copy_from_slice(&self.local_address.to_le_bytes());
        bytes[8..16].copy_from_slice(&self.peer_address.to_le_bytes());
        bytes[16..20].copy_from_slice(&self.local_cep.to_le_bytes());
        bytes[20..24].copy_from_slice(&self.peer_cep.to_le_bytes());
        bytes[24..].copy_from_slice(&self.qos_id.to_le_bytes());
        hasher.write(&bytes);
    }
}

impl FlowName for Name {
    /// With the addresses and QoS id of the default settings.
    fn new(ports: Ports, _local: IpAddr, _peer: IpAddr) -> Self {
        Self::dialled(&Settings::default(), ports)
    }

    /// The CEP-ids. Those above 65,535 show as 65,535.
    fn ports(&self) -> Ports {
        let port = |cep_id| u16::try_from(cep_id).unwrap_or(u16::MAX);
        Ports { local: port(self.local_cep), peer: port(self.peer_cep) }
    }
}
