//! Seeded input for labs and benchmarks.

pub mod network;
pub mod prefixes;
pub mod sids;
