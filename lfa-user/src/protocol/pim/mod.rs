//! PIM sparse mode (RFC 7761) for source trees, and shared trees toward a configured RP, with Join
//! attributes (RFC 5384) and RPF vectors (RFC 5496, RFC 7891).

mod asserts;
mod message;
mod port;
mod speaker;
#[cfg(test)]
mod tests;
mod upstream;

pub use self::{
    message::Attribute,
    speaker::{Config, Speaker},
    upstream::{Flow, Hop, Rpf, Surroundings, Way},
};
