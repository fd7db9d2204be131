//! Ctrl-C as an error, so that the lab ends by the same road as after any other.

use std::sync::{
    Arc, LazyLock,
    atomic::{AtomicBool, Ordering},
};

use anyhow::{Result, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::{
    thread,
    time::{Duration, Instant},
};

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

pub fn catch() -> Result<()> {
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, INTERRUPTED.clone())?;
    }
    Ok(())
}

pub fn check() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

/// Waits for something, and returns whether it came in time.
pub fn wait_until(patience: Duration, mut holds: impl FnMut() -> Result<bool>) -> Result<bool> {
    let start: Instant = Instant::now();
    while start.elapsed() < patience {
        check()?;
        if holds()? {
            return Ok(true);
        }
        thread::sleep(
            (start.elapsed() / 4).clamp(Duration::from_millis(1), Duration::from_millis(10)),
        );
    }
    Ok(false)
}
