//! Map layouts and limits that the XDP program and its controller share.
//!
//! Internal to `lfa`: the two sides are always built together, and nothing here is a stable API.
//!
//! The controller maps these tables into its memory and writes them while packets are read
//! against them. Whatever must change as a whole is therefore packed into one 64-bit word.

#![no_std]
#![doc(hidden)]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]

pub mod answer;
pub mod board;
pub mod circuit;
pub mod device;
pub mod digest;
pub mod drops;
pub mod freshness;
pub mod hash_policy;
pub mod index;
pub mod kernel_path;
pub mod multicast;
pub mod paths;
pub mod peek;
pub mod session;
pub mod trie;
pub mod tunnel;
pub mod verdict;
pub mod word;
