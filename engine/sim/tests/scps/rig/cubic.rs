//! A model of the kernel's CUBIC (RFC 9438) with SACK, on a path that keeps the order. It counts
//! packets, and does not care which data they hold.

const C: f64 = 0.4;
const BETA: f64 = 0.7;
/// The length of a packet, and of its data.
pub(super) const PACKET: usize = 1500;
pub(super) const DATA: u64 = 1448;

#[derive(Debug, Default)]
pub(super) struct Cubic {
    window: f64,
    /// The window at the last loss, when that was, and what Reno would have made of it since.
    plateau: Option<(f64, f64)>,
    reno: f64,
    sent: u64,
    /// The packets before this one are acknowledged or lost.
    settled: u64,
    recovery_end: u64,
}

impl Cubic {
    pub(super) fn new() -> Self {
        Self { window: 10.0, ..Self::default() }
    }

    /// The number of the next packet, if the window lets it go.
    pub(super) fn send(&mut self) -> Option<u64> {
        let has_room = (self.sent - self.settled + 1) as f64 <= self.window;
        self.sent += u64::from(has_room);
        has_room.then(|| self.sent - 1)
    }

    pub(super) fn acknowledge(&mut self, number: u64, rtt: f64, now: f64) {
        let has_lost = number > self.settled.max(self.recovery_end);
        self.settled = number + 1;
        if has_lost {
            let is_falling = self.plateau.is_some_and(|(last, _)| self.window < last);
            let plateau = self.window * if is_falling { BETA.midpoint(1.0) } else { 1.0 };
            self.window = (self.window * BETA).max(2.0);
            (self.plateau, self.reno, self.recovery_end) =
                (Some((plateau, now)), self.window, self.sent);
        } else if number >= self.recovery_end {
            self.window += self.plateau.map_or(1.0, |(plateau, since)| {
                self.reno += 3.0 * (1.0 - BETA) / (1.0 + BETA) / self.window;
                let climb = (plateau * (1.0 - BETA) / C).cbrt();
                let target = (plateau + C * (now + rtt - since - climb).powi(3)).max(self.reno);
                (target / self.window - 1.0).clamp(0.0, 0.5)
            });
        }
    }
}
