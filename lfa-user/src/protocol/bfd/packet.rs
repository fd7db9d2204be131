//! The control packet (RFC 5880 section 4.1).

use std::time::Duration;

use crate::wire::Cursor;

const VERSION: u8 = 1;
const LENGTH: u8 = 24;
const POLL: u8 = 0x20;
const FINAL: u8 = 0x10;
const CONTROL_PLANE_INDEPENDENT: u8 = 8;
const AUTHENTICATED: u8 = 4;
const DEMAND: u8 = 2;
const MULTIPOINT: u8 = 1;

/// Diagnostic codes.
pub const TIME_EXPIRED: u8 = 1;
pub const NEIGHBOR_DOWN: u8 = 3;
pub const ADMINISTRATIVELY_DOWN: u8 = 7;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    AdminDown,
    #[default]
    Down,
    Init,
    Up,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Packet {
    pub diagnostic: u8,
    pub state: State,
    pub poll: bool,
    pub is_final: bool,
    /// The C bit: the sender's BFD does not share fate with its control plane.
    pub is_independent: bool,
    pub authenticated: bool,
    pub demand: bool,
    pub multiplier: u8,
    pub mine: u32,
    pub yours: u32,
    pub desired_tx: Duration,
    pub required_rx: Duration,
}

impl Packet {
    /// With those checks of section 6.8.6 that need no session.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let mut cursor: Cursor<'_> = Cursor(bytes.get(..LENGTH.into())?);
        let [first, flags, multiplier, length]: [u8; 4] = cursor.array()?;
        let packet: Self = Self {
            diagnostic: first & 0x1f,
            state: [State::AdminDown, State::Down, State::Init, State::Up][usize::from(flags >> 6)],
            poll: flags & POLL != 0,
            is_final: flags & FINAL != 0,
            is_independent: flags & CONTROL_PLANE_INDEPENDENT != 0,
            authenticated: flags & AUTHENTICATED != 0,
            demand: flags & DEMAND != 0,
            multiplier,
            mine: cursor.u32()?,
            yours: cursor.u32()?,
            desired_tx: Duration::from_micros(cursor.u32()?.into()),
            required_rx: Duration::from_micros(cursor.u32()?.into()),
        };
        let is_sound: bool = first >> 5 == VERSION
            && if packet.authenticated { length >= LENGTH + 2 } else { length == LENGTH }
            && multiplier != 0
            && flags & MULTIPOINT == 0
            && packet.mine != 0
            && (packet.yours != 0 || matches!(packet.state, State::Down | State::AdminDown));
        is_sound.then_some(packet)
    }

    /// It asks for no echo packets, and has no authentication.
    pub fn to_bytes(self) -> Vec<u8> {
        let flags: u8 = (self.state as u8) << 6
            | (u8::from(self.poll) * POLL)
            | (u8::from(self.is_final) * FINAL)
            | (u8::from(self.is_independent) * CONTROL_PLANE_INDEPENDENT)
            | (u8::from(self.demand) * DEMAND);
        let micros = |time: Duration| u32::try_from(time.as_micros()).unwrap_or(u32::MAX);
        let words: [u32; 5] =
            [self.mine, self.yours, micros(self.desired_tx), micros(self.required_rx), 0];
        [VERSION << 5 | self.diagnostic, flags, self.multiplier, LENGTH]
            .into_iter()
            .chain(words.into_iter().flat_map(u32::to_be_bytes))
            .collect()
    }

    /// How long its sender may be silent, for a receiver that asks for this gap (section 6.8.4).
    pub fn detection_time(&self, required_rx: Duration) -> Duration {
        self.desired_tx.max(required_rx) * self.multiplier.into()
    }
}
