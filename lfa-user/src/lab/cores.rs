//! Keeps one core for the probes. On veth their sender also does all the forwarding, and it
//! cannot hold its pace on a core that it shares with a detector.

use std::fs;

use anyhow::Result;
use rustix::thread::{CpuSet, Pid, sched_getaffinity, sched_setaffinity};

/// Takes the last core away from this thread and what it starts, unless it is the only one.
pub fn reserve() -> Result<CpuSet> {
    let mut others: CpuSet = sched_getaffinity(None)?;
    let Some(last) = (0..CpuSet::MAX_CPU).filter(|&core| others.is_set(core)).skip(1).last() else {
        return Ok(others);
    };
    others.unset(last);
    sched_setaffinity(None, &others)?;
    let mut reserved: CpuSet = CpuSet::new();
    reserved.set(last);
    Ok(reserved)
}

/// Keeps a process that was started before [`reserve`] to the cores that this thread has left.
pub fn confine(process: u32) -> Result<()> {
    let own: CpuSet = sched_getaffinity(None)?;
    for thread in fs::read_dir(format!("/proc/{process}/task"))? {
        let id: Option<Pid> =
            thread?.file_name().to_string_lossy().parse().ok().and_then(Pid::from_raw);
        // It may have ended since.
        sched_setaffinity(id, &own).ok();
    }
    Ok(())
}
