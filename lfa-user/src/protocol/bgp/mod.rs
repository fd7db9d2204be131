//! As much of BGP (RFC 4271) as it takes to listen to the routing daemon on the same machine.
//!
//! The decoder reads only the attributes that rank a path, and steps over the rest. So whatever the
//! Internet sends through the daemon cannot end the session, and a full table allocates little.

mod message;
mod session;
#[cfg(test)]
pub mod tests;
mod update;

pub use self::{
    message::{Error, Kind, Open, frame},
    session::Session,
    update::{Attributes, Nlri, Update},
};

pub const PORT: u16 = 179;
