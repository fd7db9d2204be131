//! Traffic through seeded faults, on a router with a topology file and one beside FRR.
//!
//! Each is router 1 of a triangle. Flow 0 goes to router 2 and flow 1 to router 3, and each has
//! the other as its backup. Both hold every address, and probes have TTL enough for one hop, so
//! one that loops is lost.

use std::{
    collections::BTreeMap,
    fs,
    net::UdpSocket,
    ops::Range,
    process::Command,
    sync::{
        atomic::{AtomicU32, Ordering},
        mpsc::{self, Receiver, Sender, TryRecvError},
    },
    thread,
    time::{Duration, Instant},
};

use fastrand::Rng;
use rustix::{net::sockopt::set_socket_recv_buffer_size_force, process::Signal};

use crate::{
    STATEFUL_FIREWALL, eventually,
    lfa::{Files, Router, binary},
    namespace::succeed,
    network::{Igp, Network},
};

const FLOWS: [&str; 2] = ["198.18.0.1", "198.19.0.1"];
/// What the daemon installs once it has converged.
const IGP_ROUTES: [(&str, &str); 6] = [
    ("10.9.0.2", "l1>l2"),
    ("10.9.0.3", "l2>l1"),
    ("10.1.3.2", "l1>l2"),
    ("fd09::2", "l1>l2"),
    ("fd09::3", "l2>l1"),
    ("fd01:3::2", "l1>l2"),
];
/// What the allocator may keep of the largest reload.
const HEAP_SLACK_KB: u64 = 2048;
const GAP: Duration = Duration::from_micros(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Flap,
    Churn,
    Reload,
    Kill,
    DaemonRestart,
}

#[derive(Debug, Default)]
pub struct Outcome {
    pub faults: BTreeMap<Fault, u32>,
    pub sent: u64,
    /// On a link that failed, until its backup carried traffic.
    pub lost_in_failure: u64,
    /// On such a link afterwards.
    pub lost_in_return: u64,
    /// Resident kB, descriptors, nexthop objects, rules, routes and table slots, as the last process ages.
    pub usage: [BTreeMap<String, u64>; 2],
}

struct Subject {
    network: Network,
    router: Router,
    has_daemon: bool,
    receivers: [UdpSocket; 2],
    /// For each flow and probe, how often each neighbour has had it.
    arrivals: [Vec<[u8; 2]>; 2],
}

fn command(network: &Network, files: &Files, has_daemon: bool) -> Command {
    let mut command: Command = network.router(1).command(binary());
    command.args(["run", "--restore-after=0s", "--interface=host"]);
    command.args(if has_daemon {
        network.options(1)
    } else {
        [files.path("net.toml"), "--root=1".to_owned()]
    });
    command.args(has_daemon.then_some("--bgp-speaker=*"));
    command
}

/// Prefixes in and around the flows' own, none of which holds a flow.
fn churn(rng: &mut Rng, count: usize) -> Vec<String> {
    let prefixes = (0..count).map(|_| {
        format!("198.{}.{}.{}/{}", rng.u8(17..21), rng.u8(1..), rng.u8(..4) << 6, rng.u8(26..=32))
    });
    prefixes.collect::<std::collections::BTreeSet<String>>().into_iter().collect()
}

fn write_topology(files: &Files, table: &[String]) {
    let link = |n: usize| {
        format!(
            "[[link]]\nname = \"l{}\"\nends = [\"1\", \"{n}\"]\naddresses = {{ 1 = [\"10.1.{0}.1/24\"], {n} = [\"10.1.{0}.{n}/24\"] }}\n",
            n - 1
        )
    };
    let route = |n: usize, prefixes: &[String]| {
        format!("[[route]]\nvia = \"{n}\"\nprefixes = {prefixes:?}\n")
    };
    let (a, b): (&[String], &[String]) = table.split_at(table.len() / 2);
    let routes = [
        route(2, &["198.18.0.0/16".to_owned()]),
        route(3, &["198.19.0.0/16".to_owned()]),
        route(3, a),
        route(2, b),
    ];
    let routes: String = routes.into_iter().filter(|text| !text.contains("[]")).collect();
    files.write("net.toml", link(2) + &link(3) + "[[link]]\nends = [\"2\", \"3\"]\n" + &routes);
}

impl Subject {
    fn new(has_daemon: bool, has_firewall: bool) -> Self {
        // With no equal costs, since FRR installs now one and now both of two such next hops.
        let mut network: Network =
            Network::new(Igp::FrrOspf, &[(&[1, 2], 10, 0), (&[1, 3], 11, 0), (&[2, 3], 10, 0)]);
        let files: Files = Files::default();
        if has_daemon {
            network.start(|_, _| "");
            network.router(1).sh("ip route add 198.18.0.0/16 via 10.1.1.2 proto bgp; ip route add 198.19.0.0/16 via 10.1.2.3 proto bgp");
        }
        if has_firewall {
            network.router(1).sh(STATEFUL_FIREWALL);
        }
        write_topology(&files, &[]);
        let receivers: [UdpSocket; 2] = [2, 3].map(|router| {
            network.router(router).sh("ip route add local 198.18.0.0/15 dev lo");
            let socket: UdpSocket = network.router(router).udp("0.0.0.0".parse().unwrap(), 5000);
            set_socket_recv_buffer_size_force(&socket, 256 << 20).unwrap();
            socket
        });
        let router: Router = Router::start(command(&network, &files, has_daemon), files);
        Self { network, router, has_daemon, receivers, arrivals: Default::default() }
    }

    fn wait_until_protected(&self) {
        eventually("both flows are protected", || {
            // In this order, so that the backups are not those of a stale plan.
            let is_adjacent: bool = !self.has_daemon
                || self.network.vtysh(1, &["show ip ospf neighbor"]).matches("Full").count() == 2;
            let status = self.router.status();
            let routes = FLOWS.map(|flow| self.router.route(flow)["primaries"][0].clone());
            [("l1", "l2"), ("l2", "l1")].iter().zip(routes).all(|((link, backup), route)| {
                route["link"] == *link && route["backup"]["link"] == *backup
            }) && is_adjacent
                && status["prefixes"]["repaired"] == 0
                && status["igp"]["stale"] != true
                && status["adjacencies"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .all(|adjacency| adjacency["up"] == true && adjacency["resolved"] == true)
        });
    }

    fn collect(&mut self) {
        for (neighbor, socket) in self.receivers.iter().enumerate() {
            let mut probe: [u8; 5] = [0; 5];
            while socket.recv(&mut probe).is_ok() {
                let [flow, number @ ..] = probe;
                let (arrivals, number) =
                    (&mut self.arrivals[usize::from(flow)], u32::from_be_bytes(number) as usize);
                arrivals.resize(arrivals.len().max(number + 1), [0; 2]);
                arrivals[number][neighbor] += 1;
            }
        }
    }

    /// Returns the flow whose link failed, if any did.
    fn inflict(&mut self, fault: Fault, rng: &mut Rng) -> Option<usize> {
        match fault {
            Fault::Flap => {
                let flow: usize = rng.usize(..2);
                let set = |state: &str| {
                    self.network.router(flow + 2).sh(&format!("ip link set l{} {state}", flow + 1))
                };
                set("down");
                thread::sleep(Duration::from_millis(rng.u64(20..400)));
                set("up");
                return Some(flow);
            }
            Fault::Churn => {
                let prefixes: Vec<String> = churn(rng, 1000);
                let added: String = prefixes
                    .iter()
                    .map(|prefix| {
                        format!(
                            "route replace {prefix} via {} proto bgp metric 5\n",
                            ["10.1.1.2", "10.1.2.3"][rng.usize(..2)]
                        )
                    })
                    .collect();
                let batch: String = self
                    .router
                    .files
                    .write("batch", added.clone() + &added.replace("replace", "delete"));
                succeed(self.network.router(1).command("ip").args(["-batch", &batch]));
            }
            Fault::Reload => {
                let count: usize = rng.usize(..2000);
                write_topology(&self.router.files, &churn(rng, count));
                succeed(&mut self.router.command("reload"));
            }
            Fault::Kill => {
                self.router.replace(command(&self.network, &self.router.files, self.has_daemon))
            }
            Fault::DaemonRestart => {
                self.network.signal(1, "ospfd", Signal::KILL);
                eventually("the daemon is missed", || self.router.status()["igp"]["stale"] == true);
                self.network.start_daemon(1, "ospfd", "");
            }
        }
        None
    }

    /// With the same tables each time, once what was left over has been freed.
    fn usage(&self) -> BTreeMap<String, u64> {
        write_topology(&self.router.files, &[]);
        succeed(&mut self.router.command("reload"));
        for (destination, legs) in IGP_ROUTES.into_iter().filter(|_| self.has_daemon) {
            self.router.wait_for_route(destination, legs);
        }
        thread::sleep(Duration::from_secs(3));
        let mut usage: BTreeMap<String, u64> =
            serde_json::from_value(self.router.status()["tables"].clone()).unwrap();
        // It opens some for a moment.
        let descriptors = (0..20).map(|_| {
            fs::read_dir(format!("/proc/{}/fd", self.router.process.id())).unwrap().count()
        });
        usage.insert(
            "descriptors".to_owned(),
            descriptors.inspect(|_| thread::sleep(Duration::from_millis(5))).min().unwrap() as u64,
        );
        usage.insert(
            "nexthop_objects".to_owned(),
            self.network.router(1).sh("ip nexthop show proto 176").lines().count() as u64,
        );
        let repairs: String =
            self.network.router(1).sh("ip rule; ip route show table all proto 176");
        usage.insert("rules_and_routes".to_owned(), repairs.lines().count() as u64);
        usage.insert("heap_kb".to_owned(), self.router.kilobytes("RssAnon:"));
        usage
    }

    /// Checks the probes of one fault, and returns how many were lost in a failure and a return.
    fn judge(&mut self, numbers: Range<usize>, failed: Option<usize>, what: &str) -> [u64; 2] {
        eventually("later probes arrive", || {
            self.collect();
            self.arrivals.iter().all(|arrivals| arrivals.len() > numbers.end + 20)
        });
        for flow in (0..2).filter(|&flow| failed != Some(flow)) {
            let wrong = numbers
                .clone()
                .filter(|&number| self.arrivals[flow][number] != [[1, 0], [0, 1]][flow]);
            assert_eq!(
                wrong.count(),
                0,
                "probes of flow {flow} were lost, repeated or misrouted in {what}"
            );
        }
        let Some(flow) = failed else { return [0; 2] };
        let arrivals: &[[u8; 2]] = &self.arrivals[flow][numbers];
        assert!(arrivals.iter().all(|[a, b]| a + b <= 1), "a probe was repeated in {what}");
        let repaired: usize = (arrivals.iter().position(|counts| counts[1 - flow] == 1))
            .unwrap_or_else(|| panic!("the backup carried nothing in {what}"));
        [&arrivals[..repaired], &arrivals[repaired..]]
            .map(|part| part.iter().filter(|counts| **counts == [0, 0]).count() as u64)
    }

    /// Only the first half has kills, so that one process lives through the second.
    fn soak(mut self, duration: Duration, mut rng: Rng) -> Outcome {
        self.wait_until_protected();
        let sender: UdpSocket = self.network.host.udp("10.0.0.2".parse().unwrap(), 0);
        sender.set_ttl(2).unwrap();
        let (next, start): (&AtomicU32, Instant) = (&0.into(), Instant::now());
        let mut outcome: Outcome = Outcome::default();
        thread::scope(|scope| {
            // The traffic ends when this scope does, after a panic too.
            let (_going, gone): (Sender<()>, Receiver<()>) = mpsc::channel();
            scope.spawn(move || {
                while gone.try_recv() == Err(TryRecvError::Empty)
                    && start.elapsed() < duration + Duration::from_secs(70)
                {
                    let number: [u8; 4] = next.fetch_add(1, Ordering::Relaxed).to_be_bytes();
                    (0..).zip(FLOWS).for_each(|(flow, to)| {
                        assert!(
                            sender.send_to(&[&[flow][..], &number].concat(), (to, 5000)).is_ok()
                        )
                    });
                    thread::sleep(GAP);
                }
            });
            thread::sleep(Duration::from_millis(200));
            let mut first: usize = next.load(Ordering::Relaxed) as usize;
            while start.elapsed() < duration {
                let is_late: bool = start.elapsed() > duration / 2;
                if start.elapsed() > duration * 6 / 10 && outcome.usage[0].is_empty() {
                    outcome.usage[0] = self.usage();
                }
                let kinds = [Fault::Flap, Fault::Flap, Fault::Churn, Fault::Reload]
                    .into_iter()
                    .chain((!is_late).then_some(Fault::Kill));
                let fault: Fault = rng
                    .choice(
                        kinds
                            .chain(self.has_daemon.then_some(Fault::DaemonRestart))
                            .collect::<Vec<Fault>>(),
                    )
                    .unwrap();
                let failed: Option<usize> = self.inflict(fault, &mut rng);
                // The IGP may react late, and take the backups away again for a while.
                self.wait_until_protected();
                thread::sleep(Duration::from_millis(if self.has_daemon { 200 } else { 0 }));
                self.wait_until_protected();
                let last: usize = next.load(Ordering::Relaxed) as usize + 20;
                *outcome.faults.entry(fault).or_default() += 1;
                let [in_failure, in_return]: [u64; 2] = self.judge(
                    std::mem::replace(&mut first, last)..last,
                    failed,
                    &format!("{fault:?} after {:?}", outcome.faults),
                );
                outcome.lost_in_failure += in_failure;
                outcome.lost_in_return += in_return;
            }
            outcome.sent = 2 * first as u64;
        });
        // A late route change or a held repair takes some for a while. A leak never gives it back.
        let has_grown = |[before, after]: &[BTreeMap<String, u64>; 2]| {
            let slack = |name: &str| if name == "heap_kb" { HEAP_SLACK_KB } else { 0 };
            before.iter().any(|(name, before)| after[name] > before + slack(name))
        };
        let settles: bool = (0..5).any(|_| {
            outcome.usage[1] = self.usage();
            !has_grown(&outcome.usage)
        });
        assert!(settles, "more is in use than before: {:?}", outcome.usage);
        outcome
    }
}

/// The outcomes with a file and beside the daemon. It panics at the first wrong packet.
pub fn run(duration: Duration, seed: u64, has_firewall: bool) -> [Outcome; 2] {
    thread::scope(|scope| {
        let soak = |has_daemon: bool| {
            scope.spawn(move || {
                Subject::new(has_daemon, has_firewall)
                    .soak(duration, Rng::with_seed(2 * seed + u64::from(has_daemon)))
            })
        };
        [false, true].map(soak).map(|thread| thread.join().unwrap())
    })
}
