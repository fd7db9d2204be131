//! Bidirectional Forwarding Detection in asynchronous mode (RFC 5880).

mod packet;
mod session;
#[cfg(test)]
mod tests;
mod watcher;

pub use self::{
    packet::{Packet, State},
    session::{Session, StandIn, Timing},
    watcher::Watcher,
};

/// RFC 5881 section 4.
pub const PORT: u16 = 3784;

/// What a session says of the path. One that never came up, or that an operator took down, says
/// nothing (RFC 5882 section 4.2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Health {
    #[default]
    Unknown,
    Up,
    Failed,
}

/// All that a successor needs to resume a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub health: Health,
    /// What this machine's end sends.
    pub local: Packet,
    /// The neighbour's latest packet.
    pub remote: Option<Packet>,
}

impl Health {
    /// After the session has moved to a state.
    fn then(self, state: State) -> Self {
        match (state, self) {
            (State::Up, _) => Self::Up,
            (State::AdminDown, _) | (_, Self::Unknown) => Self::Unknown,
            (State::Down | State::Init, _) => Self::Failed,
        }
    }
}
