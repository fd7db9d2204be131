//! PIM: source trees and shared trees toward a configured RP (RFC 7761), and bidirectional trees
//! (RFC 5015), with Join attributes (RFC 5384) and RPF vectors (RFC 5496, RFC 7891).

mod asserts;
mod config;
mod election;
mod message;
mod port;
mod speaker;
#[cfg(test)]
mod tests;
mod upstream;

pub use self::{
    config::{Config, Policy, Rendezvous},
    message::{Attribute, Routed},
    port::Site,
    speaker::{Sites, Speaker},
    upstream::{Ascent, Flow, Hop, Progress, Rpf, Surroundings, Way},
};
