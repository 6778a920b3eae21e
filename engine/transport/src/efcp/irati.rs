//! What the reports of the IRATI stack mean.
//!
//! They give a right edge where ours give a credit, and there is no nack and no selective ack.

use super::Connection;
use super::pdu::{Field, Fields, Kind};

impl Connection {
    /// Turns one of IRATI's reports into ours. What it does not say stays as the sender has it.
    pub(super) fn translate_irati(&self, kind: Kind, fields: &Fields) -> (Kind, Fields) {
        let (sender, cube) = (&self.sender, self.cube());
        let right_edge =
            if kind == Kind::AckOnly { sender.right_edge } else { fields.get(Field::RightEdge) };
        let edge = match (kind, cube.window) {
            (Kind::FlowControl, _) if cube.retransmission => sender.left_edge,
            // Nothing is ever acknowledged, so only the window shows how far the receiver has come.
            (Kind::FlowControl, Some(window)) => {
                right_edge.saturating_sub(window.into()).max(sender.left_edge).min(sender.last_sent)
            }
            (Kind::FlowControl, None) => sender.last_sent,
            _ => fields.get(Field::Edge),
        };
        let has_rate = fields.get(Field::TimeUnit) > 0;
        let fields = fields
            .with(Field::Edge, edge)
            .with(Field::Credit, right_edge.saturating_sub(edge))
            .with(Field::Rate, if has_rate { fields.get(Field::Rate) } else { sender.rate.into() });
        (if kind == Kind::AckOnly { Kind::Ack } else { kind }, fields)
    }
}
