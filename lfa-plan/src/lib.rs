//! Plans IP fast-reroute backups: loop-free alternates, remote LFA and TI-LFA.

#![deny(missing_docs)]

mod error;
#[doc(hidden)]
mod generate;
#[doc(hidden)]
pub mod internals;
#[doc(hidden)]
mod net;
#[doc(hidden)]
mod plan;
#[doc(hidden)]
mod topology;

pub use self::error::{Error, TopologyError};
