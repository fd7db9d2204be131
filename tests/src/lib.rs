//! What the end-to-end tests and the benchmarks share: namespaces, frames, and the built binary.
//!
//! Everything here needs root, and panics where something goes wrong.

pub mod bfd;
pub mod comparison;
pub mod datagram;
pub mod frames;
pub mod fuzz;
pub mod guest;
pub mod lfa;
pub mod mesh;
pub mod namespace;
pub mod network;
pub mod rig;
pub mod services;
pub mod soak;
pub mod streams;
pub mod systemd;
pub mod tshark;
pub mod tunnels;
pub mod wire;

use std::{
    thread,
    time::{Duration, Instant},
};

/// Waits for something that must happen, however slow the machine.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline: Instant =
        Instant::now() + Duration::from_secs(if guest::is_guest() { 240 } else { 60 });
    while !holds() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        thread::sleep(Duration::from_millis(if guest::is_guest() { 500 } else { 10 }));
    }
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "`{part}` is not in:\n{text}");
    }
}
