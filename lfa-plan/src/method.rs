//! The repair methods.

use serde::{Deserialize, Serialize};

/// How backups are found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Method {
    /// A neighbour whose own path avoids the failure (RFC 5286). It needs nothing from other
    /// routers.
    #[default]
    Lfa,
    /// The same, and where there is none, a tunnel to a router whose path does (RFC 7490).
    RemoteLfa,
    /// The path that the network will converge to, as a list of segments (RFC 9855).
    TiLfa,
}

impl Method {
    /// Unstable, because its type changes with each new method.
    #[doc(hidden)]
    pub const ALL: [Self; 3] = [Self::Lfa, Self::RemoteLfa, Self::TiLfa];

    /// Its name in JSON and on the command line: `lfa`, `remote-lfa` or `ti-lfa`.
    pub fn name(self) -> &'static str {
        ["lfa", "remote-lfa", "ti-lfa"][self as usize]
    }
}
