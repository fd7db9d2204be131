//! A router that follows the kernel's table, with one way in through XDP and one around it.
//!
//! Routes lead out by ports 1 to 3. The same packet on the two ways in shows both choices.

use std::{process::Command, thread, time::Duration};

use crate::{
    datagram::Datagram,
    frames::mac,
    lfa::{Files, Router, binary},
    rig::Rig,
};

pub const XDP: usize = 0;
pub const KERNEL: usize = 4;

/// A router needs a backup to follow the kernel. No route has this one's gateway.
const CONFIG: &str = r#"interface = ["p0"]
restore_after = "0s"
hold_down = "100ms"
repair_limit = "100ms"
microloop_delay = "0s"
[[backup]]
gateway = "10.0.0.2"
via = "10.0.5.2"
"#;

pub fn rig() -> Rig {
    Rig::new(&[10; 5])
}

pub fn start(rig: &Rig) -> Router {
    let files: Files = Files::default();
    let mut command: Command = rig.router.command(binary());
    command.args(["run", "--config", &files.write("lfa.toml", CONFIG)]);
    Router::start(command, files)
}

/// The port by which each packet leaves, exactly as it should, when they come in on `port`. A slow
/// machine can make one seem lost, so callers try again.
pub fn exits(rig: &Rig, port: usize, datagrams: &[Datagram]) -> Vec<Option<usize>> {
    let batch: u32 = fastrand::u32(..);
    let mut tagged: Vec<Datagram> = datagrams.to_vec();
    for (index, datagram) in (0..).zip(&mut tagged) {
        datagram.payload.extend([batch, index].map(u32::to_be_bytes).concat());
        rig.wires[port].send(&datagram.frame(port, false));
    }
    thread::sleep(Duration::from_millis(2));
    let mut exits: Vec<Option<usize>> = vec![None; datagrams.len()];
    for (port, wire) in rig.wires.iter().enumerate() {
        for frame in wire.drain().into_iter().filter(|frame| frame[6..12] == mac(port, false)) {
            let (rest, index): (&[u8], &[u8; 4]) = frame.split_last_chunk().unwrap();
            let index: usize = u32::from_be_bytes(*index) as usize;
            if rest.ends_with(&batch.to_be_bytes()) && frame == tagged[index].frame(port, true) {
                exits[index] = Some(port);
            }
        }
    }
    exits
}
