//! The answer to "can this next hop carry traffic, and if not, why?".

use std::{fmt, net::IpAddr, time::Instant};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// The gateway has not answered since its link failed, or has stopped answering.
    Unanswered(IpAddr),
    Bfd(IpAddr),
    NoCarrier,
    NoInterface,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unanswered(address) => {
                write!(f, "{address} has not answered ARP or neighbour discovery")
            }
            Self::Bfd(address) => write!(f, "BFD has {address} down"),
            Self::NoCarrier => f.write_str("lost carrier"),
            Self::NoInterface => f.write_str("its interface is gone"),
        }
    }
}

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Up,
    /// The gateway's MAC address is being asked for. Meanwhile the kernel queues its packets.
    Resolving,
    /// It works again, but until then it gets only the traffic that has no other way.
    Damped {
        until: Instant,
    },
    /// The same for as long as the operator says so.
    Drained,
    Down(Fault),
}

impl State {
    /// Whether a primary in this state keeps its traffic although its backup is up.
    pub fn is_trusted(self) -> bool {
        matches!(self, Self::Up | Self::Resolving)
    }

    pub fn is_down(self) -> bool {
        matches!(self, Self::Down(_))
    }

    /// Why a backup in this state would not take traffic now.
    pub fn hindrance(self) -> Option<String> {
        match self {
            Self::Up | Self::Damped { .. } | Self::Drained => None,
            Self::Resolving => Some("its address is not resolved yet".to_owned()),
            Self::Down(fault) => Some(fault.to_string()),
        }
    }
}
