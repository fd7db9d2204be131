//! A router's side of IGMPv3 and MLDv2 (RFC 3376, RFC 3810), in the lightweight form of RFC 5790:
//! a receiver that excludes some sources is taken to want all.

mod message;
mod querier;

pub use self::{message::Message, querier::Querier};
