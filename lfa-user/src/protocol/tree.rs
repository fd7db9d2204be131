//! The name of a multicast tree.

use std::{fmt, net::IpAddr, str::FromStr};

use crate::net::{self, Family};

/// In order, a group's shared tree comes just before its source trees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TreeId {
    pub group: IpAddr,
    /// None for any source.
    pub source: Option<IpAddr>,
}

impl TreeId {
    pub fn shared(group: IpAddr) -> Self {
        Self { group, source: None }
    }

    pub fn family(self) -> Family {
        net::family(self.group)
    }

    /// Its group reaches beyond one link, and its source could be one.
    pub fn is_routable(self) -> bool {
        let is_wide: bool = match self.group {
            IpAddr::V4(group) => group.is_multicast() && group.octets()[..3] != [224, 0, 0],
            IpAddr::V6(group) => group.is_multicast() && group.octets()[1] & 15 > 2,
        };
        let is_sender = |source: IpAddr| {
            net::family(source) == self.family()
                && !(source.is_multicast()
                    || source.is_unspecified()
                    || source.is_loopback()
                    || net::is_link_local(source))
        };
        is_wide && self.source.is_none_or(is_sender)
    }

    /// Its group has no shared tree (RFC 4607).
    pub fn is_source_specific(self) -> bool {
        match self.group {
            IpAddr::V4(group) => group.octets()[0] == 232,
            IpAddr::V6(group) => group.to_bits() >> 96 & 0xfff0_ffff == 0xff30_0000,
        }
    }
}

impl fmt::Display for TreeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.source {
            Some(source) => write!(f, "{source},{}", self.group),
            None => write!(f, "*,{}", self.group),
        }
    }
}

impl FromStr for TreeId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || -> Option<Self> {
            let (source, group): (&str, &str) = text.split_once(',')?;
            let source: Option<IpAddr> =
                if source.trim() == "*" { None } else { Some(source.trim().parse().ok()?) };
            Some(Self { group: group.trim().parse().ok()?, source })
        };
        parse().filter(|tree| tree.is_routable()).ok_or_else(|| {
            format!(
                "`{text}` is not a source or `*`, a comma, and a routable group of the same family"
            )
        })
    }
}
