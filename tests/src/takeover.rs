//! One controller after another on a [`Rig`], and the traffic that must not notice.

use std::{
    fs,
    path::Path,
    process::Command,
    sync::mpsc::{self, Receiver, Sender, TryRecvError},
    thread,
    time::Duration,
};

use etherparse::Ipv4Header;

use crate::{
    eventually,
    frames::{Packet, mac},
    lfa::Router,
    rig::{Rig, V4, V6},
};

const MAX_ROUNDS: usize = 120_000;
const GAP: Duration = Duration::from_micros(500);

/// Runs a build on the rig's router: in the test's own mount namespace, where pins last, or in one
/// that ends with the process.
pub fn on_router(rig: &Rig, build: &Path, is_pinned: bool) -> Command {
    if !is_pinned {
        return rig.router.command(build);
    }
    let mut command: Command = Command::new("nsenter");
    command.arg(format!("--net={}", rig.router.path())).arg(build);
    command
}

/// Whether the program, two of its maps and its link on `p0` are pinned.
pub fn pins(router: &Router) -> [bool; 4] {
    ["program", "map-BOARD", "map-ARENA", "link-10"]
        .map(|name| fs::exists(router.files.path(&format!("state/bpf/{name}"))).unwrap())
}

/// Has the kernel drop what goes to [`V4`] and [`V6`]. With `--bypass-firewall`, only XDP can
/// forward it.
pub fn kernel_only_drops(rig: &Rig) {
    rig.router.sh(&format!(
        "nft 'table inet t {{ chain c {{ type filter hook forward priority 0; ip daddr {V4} drop; ip6 daddr {V6} drop; }}; }}'"
    ));
}

/// XDP leaves a packet with IP options to the kernel.
fn with_options(frame: &[u8]) -> Vec<u8> {
    let (mut header, payload): (Ipv4Header, &[u8]) = Ipv4Header::from_slice(&frame[14..]).unwrap();
    (header.options, header.total_len) = ([1; 4].into(), header.total_len + 4);
    header.header_checksum = header.calc_header_checksum();
    [&frame[..14], &header.to_bytes(), payload].concat()
}

/// Sends three flows while `work` runs, and requires that every packet leaves once, by its port:
/// [`V4`] and [`V6`] by port 1, and 198.18.0.1, which takes the kernel's route, by port 2.
pub fn assert_lossless(rig: &Rig, work: impl FnOnce()) {
    let [v4, v6, by_kernel]: [Packet; 3] = [V4, V6, "198.18.0.1"].map(Packet::to);
    let frames: [Vec<u8>; 3] =
        [v4.arriving(0), v6.arriving(0), with_options(&by_kernel.arriving(0))];
    let sent: usize = thread::scope(|scope| {
        // The traffic ends with `work`, after a panic too.
        let (going, gone): (Sender<()>, Receiver<()>) = mpsc::channel();
        let sender = scope.spawn(move || {
            (0..MAX_ROUNDS)
                .take_while(|_| gone.try_recv() == Err(TryRecvError::Empty))
                .inspect(|_| frames.iter().for_each(|frame| rig.wires[0].send(frame)))
                .inspect(|_| thread::sleep(GAP))
                .count()
        });
        work();
        drop(going);
        sender.join().unwrap()
    });
    assert!((1..MAX_ROUNDS).contains(&sent), "the traffic did not last through the work");
    let flows: [(Packet, usize); 3] = [(v4, 1), (v6, 1), (by_kernel, 2)];
    let mut counts: [usize; 3] = [0; 3];
    eventually("every packet has arrived", || {
        let before: [usize; 3] = counts;
        for frame in rig.wires[1..].iter().flat_map(|wire| wire.drain()) {
            for ((packet, port), count) in flows.iter().zip(&mut counts) {
                *count += usize::from(
                    frame[6..12] == mac(*port, false) && frame.ends_with(&packet.payload),
                );
            }
        }
        if counts != before {
            eprintln!("Of {sent} packets in each flow, {counts:?} have arrived.");
        }
        counts == [sent; 3]
    });
}
