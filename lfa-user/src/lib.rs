//! IP fast reroute for Linux.
//!
//! Data flows one way: [`source`] → [`rib`] → [`fib`], driven by the [`daemon`]. The command
//! line is the product's interface, so this library exports nothing but its entry point.

#![allow(rustdoc::private_intra_doc_links, reason = "the overview is for contributors")]

mod adjacency;
mod cli;
mod daemon;
mod detect;
mod draw;
mod error;
mod fib;
mod igp;
mod interner;
mod kernel;
mod lab;
mod model;
mod multicast;
mod policy;
mod ports;
mod protocol;
mod rib;
mod slots;
mod source;
mod thread;
mod wire;

pub use cli::main;
use lfa_plan::internals::{generate, net, plan, topology};

/// For the project's own benchmarks. It is not a stable interface.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::{
        generate::network::isp,
        plan::{Method, Planner},
        topology::{RouterId, Topology, load},
    };
}
