//! Codecs, and state machines that take time as an argument. Nothing here has a socket or a clock.

pub mod bfd;
pub mod icmp;
