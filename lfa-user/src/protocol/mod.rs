//! Codecs, and state machines that take time as an argument. Nothing here has a socket or a clock.

pub mod bfd;
pub mod bgp;
pub mod datagram;
#[cfg(test)]
mod fuzz;
pub mod icmp;
pub mod membership;
pub mod pim;
pub mod stream;
pub mod tree;
