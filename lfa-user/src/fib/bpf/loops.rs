//! Hears of the packets that an alternate has handed back.

use std::{collections::HashSet, time::Duration};

use anyhow::{Context, Result};
use lfa_common::paths::Leg;
use tokio::{io::unix::AsyncFd, time::sleep};

use super::ring::Ring;
use crate::{model::Destination, thread::register};

/// Reports gather for this long. That bounds their rate, and lets the failure be known first.
const PAUSE: Duration = Duration::from_millis(10);
/// Packets can fill the ring faster than it is read.
const BATCH: usize = 2048;

/// Each with the leg whose backup it came from.
pub type HandedBack = HashSet<(Destination, Leg)>;

pub async fn listen(ring: Ring, report: impl Fn(HandedBack)) -> Result<()> {
    let mut ring: AsyncFd<Ring> = register(ring)?;
    loop {
        let mut guard = ring.readable_mut().await.context("cannot wait for looping packets")?;
        sleep(PAUSE).await;
        let records = std::iter::from_fn(|| guard.get_inner_mut().next_handed_back());
        let records: Vec<(Destination, Leg)> = records.take(BATCH).collect();
        if records.len() < BATCH {
            guard.clear_ready();
        }
        report(records.into_iter().collect());
    }
}
