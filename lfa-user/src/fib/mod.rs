//! The FIB: the only code that writes forwarding tables. Both halves take the RIB's changes and the
//! adjacencies' state, and decide nothing themselves.

pub mod bpf;
pub mod kernel_path;
pub mod linux;
