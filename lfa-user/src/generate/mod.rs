//! Seeded input for labs and benchmarks.

pub mod prefixes;
