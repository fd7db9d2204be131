//! Plans IP fast-reroute backups: loop-free alternates (RFC 5286), remote LFA (RFC 7490) and
//! TI-LFA (RFC 9855). This is the planner of the `lfa` router, and needs no privileges or eBPF.
//!
//! 1. [Load](Topology::load) a [`Topology`], [parse](Topology::parse) one, or make one with a
//!    [`TopologyBuilder`].
//! 2. Have a [`Planner`] plan for one router, the root, by a [`Method`].
//! 3. Read the [`Plan`] as [`Route`]s, or as the JSON that `lfa plan` prints.
//!
//! ```
//! use lfa_plan::{Distance, Igp, Method, Planner, TopologyBuilder};
//!
//! let topology = TopologyBuilder::new(Igp::Isis)
//!     .link("S", "E", 10)?
//!     .link("E", "D", 10)?
//!     .link("S", "N", 10)?
//!     .link("N", "D", 15)?
//!     .build()?;
//! let plan = Planner::new(&topology).plan("S", Method::Lfa)?;
//!
//! let route = plan.route("D")?;
//! assert_eq!(route.metric, Distance(20));
//! assert_eq!(route.primaries[0].hop.neighbor.name(), "E");
//!
//! let backup = route.primaries[0].backup.as_ref().expect("N's own path avoids S");
//! assert_eq!(backup.hop.neighbor.name(), "N");
//! assert!(backup.protects.link && backup.protects.node);
//! # Ok::<(), lfa_plan::Error>(())
//! ```
//!
//! A scheme of your own can read the network through [`Topology::routers`] and
//! [`Router::adjacencies`].
//!
//! # Stability
//!
//! What these pages show is the stable interface. The wording of messages is not part of it.
//! Whatever they hide, such as the module `internals`, is for the `lfa` program alone, and may
//! change in any release.

#![deny(missing_docs)]

mod api;
mod error;
mod file_format;
#[doc(hidden)]
mod generate;
mod igp;
#[doc(hidden)]
pub mod internals;
mod method;
mod metric;
#[doc(hidden)]
mod net;
#[doc(hidden)]
mod plan;
#[doc(hidden)]
mod topology;

#[doc(no_inline)]
pub use ipnet::IpNet;

pub use self::{
    api::{
        builder::{NewLink, TopologyBuilder},
        plan::Plan,
        planner::Planner,
        route::{Backup, Destination, Hop, Primary, Protection, Route, Segment, Unprotected},
        topology::{Adjacency, Link, Router, Topology},
    },
    error::{Error, TopologyError},
    file_format::FileFormat,
    igp::Igp,
    method::Method,
    metric::{Distance, Metric},
};
