//! What the end-to-end tests and the benchmarks share: namespaces, frames, and the built binary.
//!
//! Everything here needs root, and panics where something goes wrong.

pub mod bfd;
pub mod bgp;
pub mod comparison;
pub mod datagram;
pub mod experiment;
pub mod export;
pub mod fan;
pub mod frames;
pub mod fuzz;
pub mod guest;
pub mod kernel_path;
pub mod lfa;
pub mod mesh;
pub mod namespace;
pub mod network;
pub mod rig;
pub mod samples;
pub mod services;
pub mod soak;
pub mod srv6;
pub mod streams;
pub mod systemd;
pub mod takeover;
pub mod tshark;
pub mod tunnels;
pub mod wire;

use std::{
    thread,
    time::{Duration, Instant},
};

/// Waits for something that must happen, however slow the machine.
///
/// Most checks start a process, so the pauses between them grow with the wait, from 10 to 100 ms.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start: Instant = Instant::now();
    let (patience, [shortest, longest]): (Duration, [Duration; 2]) = if guest::is_guest() {
        (Duration::from_secs(240), [500, 1000].map(Duration::from_millis))
    } else {
        (Duration::from_secs(60), [10, 100].map(Duration::from_millis))
    };
    while !holds() {
        assert!(start.elapsed() < patience, "timed out waiting until {what}");
        thread::sleep((start.elapsed() / 10).clamp(shortest, longest));
    }
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "`{part}` is not in:\n{text}");
    }
}

/// Keeps all forwarded traffic on the kernel's path, in both families.
pub const STATEFUL_FIREWALL: &str = "nft 'table inet wall { chain transit { type filter hook forward priority 0; ct state invalid drop; }; }'";
