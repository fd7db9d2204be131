//! The rules of a topology, each as the error of breaking it.

use std::net::Ipv6Addr;

use ipnet::IpNet;

use crate::igp::Igp;

/// A rule that a network breaks, whether it came from a file or from code.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TopologyError {
    /// The network has no links.
    #[error("there are no links in it; add some")]
    NoLinks,
    /// The network is larger than any that is planned for.
    #[error("more than the limit of {limit} {what}")]
    #[non_exhaustive]
    TooMany {
        /// `routers`, `links`, `areas` or `prefixes`.
        what: &'static str,
        /// How many there may be.
        limit: usize,
    },
    /// A name is empty, or all white space.
    #[error("a {kind} needs a name that is not blank")]
    #[non_exhaustive]
    BlankName {
        /// `router` or `link`.
        kind: &'static str,
    },
    /// A name is too long.
    #[error("a {kind}'s name is longer than the limit of {limit} bytes")]
    #[non_exhaustive]
    LongName {
        /// `router` or `link`.
        kind: &'static str,
        /// The greatest length, in bytes.
        limit: usize,
    },
    /// A name has a control character.
    #[error("the {kind} name {name:?} has a control character; remove it")]
    #[non_exhaustive]
    ControlCharacter {
        /// `router` or `link`.
        kind: &'static str,
        /// The name.
        name: String,
    },
    /// Two links have one name.
    #[error("another link or LAN is named `{name}`; give each its own name")]
    #[non_exhaustive]
    DuplicateLinkName {
        /// The name.
        name: String,
    },
    /// A LAN has one router, or none.
    #[error("a LAN needs at least two routers")]
    TooFewEnds,
    /// A link joins a router to itself.
    #[error("a link joins different routers, but `{router}` is on it twice")]
    #[non_exhaustive]
    RouterTwiceOnLink {
        /// The router's name.
        router: String,
    },
    /// A link's metric or a prefix's cost is one that the IGP cannot advertise.
    #[error("{what} {value} is out of range; in {igp} it must be from {min} to {max}")]
    #[non_exhaustive]
    OutOfRange {
        /// `metric` or `cost`.
        what: &'static str,
        /// What was given.
        value: i64,
        /// The protocol that sets the range.
        igp: Igp,
        /// The least that it may be.
        min: u32,
        /// The most that it may be.
        max: u32,
    },
    /// A router advertises into an area or level that it is not in.
    #[error("`{router}` has no link in {area}")]
    #[non_exhaustive]
    NotInArea {
        /// The router's name.
        router: String,
        /// As in `area 0.0.0.1` or `level 1`.
        area: String,
    },
    /// A prefix has bits set past its length.
    #[error("`{prefix}` has bits set past its length; did you mean {}?", prefix.trunc())]
    #[non_exhaustive]
    HostBits {
        /// The prefix, as it was given.
        prefix: IpNet,
    },
    /// A router originates a prefix twice.
    #[error("`{router}` originates {prefix} twice; remove one")]
    #[non_exhaustive]
    DuplicateOrigin {
        /// The router's name.
        router: String,
        /// The prefix.
        prefix: IpNet,
    },
    /// A prefix is both the IGP's own and routed by way of an exit router.
    #[error("{prefix} is also a [[prefix]]; keep one of the two")]
    #[non_exhaustive]
    RouteIsPrefix {
        /// The prefix.
        prefix: IpNet,
    },
    /// A prefix is routed by way of two exit routers.
    #[error("{prefix} is also routed via `{via}`; keep one exit")]
    #[non_exhaustive]
    TwoExits {
        /// The prefix.
        prefix: IpNet,
        /// The name of the other exit router.
        via: String,
    },
    /// Several routers or prefixes have one SID index.
    #[error("{owners} have the same SID index, {index}; give each its own")]
    #[non_exhaustive]
    DuplicateSidIndex {
        /// Those that have it, for a person to read.
        owners: String,
        /// The index.
        index: u32,
    },
    /// A label means two things to one router.
    #[error("`{router}` uses label {label} twice, or inside its SRGB")]
    #[non_exhaustive]
    DuplicateLabel {
        /// The router's name.
        router: String,
        /// The label.
        label: u32,
    },
    /// An SRv6 SID means two things.
    #[error("the SID {sid} is given twice")]
    #[non_exhaustive]
    DuplicateSid {
        /// The SID.
        sid: Ipv6Addr,
    },
}
