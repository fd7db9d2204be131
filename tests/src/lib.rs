//! What the end-to-end tests and the benchmarks share: namespaces, frames, and the built binary.
//!
//! Everything here needs root, and panics where something goes wrong.

pub mod frames;
pub mod lfa;
pub mod namespace;
pub mod network;
pub mod rig;
pub mod wire;

use std::{
    thread,
    time::{Duration, Instant},
};

/// Waits for something that must happen, however slow the machine.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline: Instant = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "`{part}` is not in:\n{text}");
    }
}
