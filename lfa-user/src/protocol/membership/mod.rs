//! A router's side of IGMPv3 and MLDv2 (RFC 3376, RFC 3810).

mod exclusions;
mod message;
mod querier;
#[cfg(test)]
mod tests;
mod timetable;

pub use self::{message::Message, querier::Querier};
