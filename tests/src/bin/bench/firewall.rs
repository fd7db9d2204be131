//! The kernel's path: loss in a cut, its cost with nothing failed, and memory.
//!
//! The routes are the kernel's, by nexthop objects as FRR makes them, so a cut deletes them.

use std::{
    fs,
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use lfa_tests::{
    STATEFUL_FIREWALL, eventually,
    frames::Packet,
    lfa::{Files, Router},
    namespace::succeed,
    rig::{Rig, V4},
    services::Services,
    wire::Wire,
};

use crate::{
    figures::{Samples, heading},
    router::{field, megabytes},
    table::{SIZES, Table},
    throughput::{Circuit, ROUNDS, confine},
};

const GAP: Duration = Duration::from_micros(10);
/// Longer than the kernel batches carrier events.
const STREAM: Duration = Duration::from_millis(1500);
const FORWARD_RULE: &str =
    "nft 'table inet t { chain c { type filter hook forward priority 0; tcp dport 23 drop; }; }'";

/// A rig whose neighbours count the probes.
struct Bed {
    rig: Rig,
    files: Files,
    router: Option<Router>,
    prefixes: usize,
}

impl Bed {
    fn new(prefixes: usize, is_batched: bool, has_lfa: bool) -> Self {
        let mut rig: Rig = Rig::with_indices(&[10, 20], if is_batched { 0 } else { 100 });
        rig.wires.clear();
        rig.router.sh(STATEFUL_FIREWALL);
        for peer in &rig.peers[1..] {
            peer.sh("nft 'table ip t { chain c { type filter hook prerouting priority 0; udp dport 5000 counter drop; }; }'");
        }
        if !has_lfa {
            rig.router.sh("ip nexthop add id 2 via 10.0.2.2 dev p2; ip route add 192.0.2.0/24 nhid 2 metric 200; ping -c 1 10.0.2.2");
        }
        let router: Option<Router> =
            has_lfa.then(|| rig.start_with_backups(&["--restore-after=0s"]));
        Self { rig, files: Files::default(), router, prefixes }
    }

    fn install(&self) {
        let route = |n: u32| {
            format!("route add {}/24 nhid 4\n", std::net::Ipv4Addr::from((32 << 24) + (n << 8)))
        };
        let batch: String =
            self.files.write("batch", (2..self.prefixes as u32).map(route).collect::<String>());
        eventually("the link is up", || self.rig.router.sh("ip link show p1").contains("state UP"));
        self.rig.route_by_objects();
        succeed(self.rig.router.command("ip").args(["-batch", &batch]));
        self.rig.router.sh("ping -c 1 10.0.1.2");
        if let Some(router) = &self.router {
            eventually("all is protected", || {
                let status = router.status();
                status["prefixes"]["protected"] == self.prefixes
                    && status["adjacencies"][0]["up"] == true
            });
        }
        thread::sleep(Duration::from_millis(300));
    }

    fn counted(&self) -> [u64; 2] {
        [1, 2].map(|peer| {
            let rules: String = self.rig.peers[peer].sh("nft list ruleset");
            field(rules.split_once("counter ").unwrap().1, "packets").unwrap() as u64
        })
    }

    /// The lost probes, and that many gaps in µs.
    fn cut(&self, is_own: bool, is_batched: bool) -> (f64, f64) {
        self.install();
        let (wire, frame) =
            (Wire::open(&self.rig.peers[0], "eth0", false), Packet::to(V4).arriving(0));
        let socket = self.rig.router.udp("10.0.0.1".parse().unwrap(), 0);
        let (before, is_over): ([u64; 2], AtomicBool) = (self.counted(), false.into());
        if is_batched {
            // The kernel handles the first event of a second at once.
            self.rig.peers[0].sh("ip link add spare up type veth peer name other; ip link set other up; ip link delete spare");
        }
        let send = || {
            confine();
            let (start, mut sent): (Instant, u32) = (Instant::now(), 0);
            while !is_over.load(Relaxed) && start.elapsed() < 10 * STREAM {
                if start.elapsed() >= GAP * sent {
                    sent += 1;
                    if is_own {
                        drop(socket.send_to(&[0; 32], (V4, 5000)))
                    } else {
                        wire.send(&frame)
                    }
                }
            }
            (sent, start.elapsed())
        };
        let (sent, duration): (u32, Duration) = thread::scope(|scope| {
            let sender = scope.spawn(send);
            thread::sleep(Duration::from_millis(50));
            self.rig.cut(1);
            thread::sleep(STREAM);
            is_over.store(true, Relaxed);
            sender.join().unwrap()
        });
        let after: [u64; 2] = self.counted();
        assert!(after[0] > before[0] && after[1] > before[1], "probes did not take both ways");
        self.rig.restore(1);
        let lost: f64 =
            f64::from(sent) - (after.iter().sum::<u64>() - before.iter().sum::<u64>()) as f64;
        (lost, lost * duration.as_secs_f64() * 1e6 / f64::from(sent))
    }
}

pub fn outages(only: Option<usize>) {
    heading(
        "Loss in a cut behind a stateful firewall",
        &[
            "Traffic",
            "Prefixes",
            "Carrier events",
            "Cuts",
            "Packets lost",
            "Outage, µs",
            "Kernel alone, µs",
        ],
    );
    let cases = [
        (false, 1000, true, 21),
        (false, 1_000_000, true, 5),
        (true, 1000, false, 41),
        (true, 1000, true, 11),
    ];
    for (is_own, prefixes, is_batched, cuts) in
        cases.into_iter().filter(|case| only.is_none_or(|only| only == case.1))
    {
        let beds: [Bed; 2] =
            [Bed::new(prefixes, is_batched, true), Bed::new(1000, is_batched, false)];
        let rounds: Vec<[(f64, f64); 2]> =
            (0..cuts).map(|_| beds.each_ref().map(|bed| bed.cut(is_own, is_batched))).collect();
        let column =
            |pick: fn(&[(f64, f64); 2]) -> f64| rounds.iter().map(pick).collect::<Samples>();
        println!(
            "| {} | {prefixes} | {} | {cuts} | {} | {} | {} |",
            if is_own { "The router's own" } else { "Forwarded" },
            if is_batched { "Batched" } else { "At once" },
            column(|round| round[0].0),
            column(|round| round[0].1),
            column(|round| round[1].1),
        );
    }
}

fn rates(object: &Path, only: Option<usize>) {
    heading(
        "Packets a second behind one forward rule, with nothing failed",
        &[
            "Table",
            "Kernel alone, millions",
            "With lfa, as a share",
            "With `--kernel-path`",
            "No lfa, one policy rule",
            "lfa's memory, MB",
        ],
    );
    for (count, is_ipv6) in
        SIZES.into_iter().filter(|(count, _)| only.is_none_or(|only| only == *count))
    {
        let (table, files): (Table, Files) = (Table::generate(count, is_ipv6, 1), Files::default());
        let mut circuits: [Circuit; 4] = std::array::from_fn(|_| {
            let circuit: Circuit = Circuit::new(object, &table);
            succeed(circuit.rig.router.command("ip").args(["-batch", &table.for_ip(&files)]));
            circuit.rig.router.sh(FORWARD_RULE);
            circuit
        });
        circuits[3].rig.router.sh("ip rule add fwmark 7 table 7; ip -6 rule add fwmark 7 table 7");
        let routers: [Router; 2] = [
            circuits[1].rig.start_with_backups(&[]),
            circuits[2].rig.start_with_backups(&["--kernel-path"]),
        ];
        let rounds: Vec<[f64; 4]> =
            (0..ROUNDS).map(|_| circuits.each_mut().map(Circuit::run)).collect();
        assert!(
            routers.iter().all(|router| router.packets("primary") == 0
                && router.status()["kernel_repairs"] == true)
        );
        let share =
            |of: usize| rounds.iter().map(|rates| rates[of] / rates[0]).collect::<Samples>();
        let alone: f64 = rounds.iter().map(|rates| rates[0]).collect::<Samples>().median();
        println!(
            "| {table} | {alone:.2} | {:.2} | {:.2} | {:.2} | {:.0} |",
            share(1),
            share(2),
            share(3),
            megabytes(&routers[0], "VmRSS:")
        );
    }
}

/// With the most prefixes that get routes of their own, and in a repair, when both tables have them.
fn zebra_growth() {
    let (bed, mut services): (Bed, Services) = (Bed::new(4000, false, false), Services::default());
    bed.install();
    services.start(&bed.rig.router, "zebra", "");
    let pid: String = fs::read_to_string(services.home(&bed.rig.router) + "/zebra.pid").unwrap();
    let resident = || {
        thread::sleep(Duration::from_secs(3));
        field(&fs::read_to_string(format!("/proc/{}/status", pid.trim())).unwrap(), "VmRSS:")
            .unwrap()
            / 1e3
    };
    let before: f64 = resident();
    let router: Router = bed.rig.start_with_backups(&[]);
    succeed(router.command("drain").arg("p1"));
    println!("\nzebra grows by {:.1} MB.", resident() - before);
}

pub fn overhead(object: &Path, prefixes: Option<usize>) {
    thread::scope(|scope| {
        scope.spawn(|| {
            confine();
            rates(object, prefixes);
        });
    });
    zebra_growth();
}
