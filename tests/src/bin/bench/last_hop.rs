//! The outage on a LAN of receivers when its designated router loses its port, against BFD's
//! detection time.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr},
    thread,
    time::{Duration, Instant},
};

use lfa_tests::{
    eventually,
    lfa::Router,
    mesh::{Mesh, host},
    namespace::Namespace,
    streams::{Receiver, Sender},
};
use serde_json::{Value, json};

use crate::figures::{Samples, heading};

/// B has the higher address on the LAN.
const TRIANGLE: &str =
    r#"link = [{ ends = ["S", "A"] }, { ends = ["S", "B"] }, { ends = ["A", "B"] }]"#;
const KINDS: [(&str, IpAddr); 3] = [
    ("Source-specific", IpAddr::V4(Ipv4Addr::new(232, 1, 1, 1))),
    ("Any-source", IpAddr::V4(Ipv4Addr::new(239, 1, 1, 1))),
    ("Bidirectional", IpAddr::V4(Ipv4Addr::new(239, 2, 1, 1))),
];
const CUTS: usize = 21;
const GAP: Duration = Duration::from_micros(100);
/// Of the default session, 10 ms × 3.
const DETECTION_MS: f64 = 30.0;

/// Streams while the switch sets a port up or down. Returns the packets that were lost and repeated.
fn stream(
    mesh: &Mesh,
    sender: &mut Sender,
    receiver: &Receiver,
    change: &str,
    time: Duration,
) -> [usize; 2] {
    receiver.drain();
    let mut arrived: Vec<u32> = Vec::new();
    let sent: usize = thread::scope(|scope| {
        scope.spawn(|| {
            thread::sleep(Duration::from_millis(100));
            mesh.switch.sh(&format!("ip link set {change}"));
        });
        let start: Instant = Instant::now();
        let times = (0..).map(|number| GAP * number).take_while(|due| *due < time);
        let send = |due: Duration| {
            // The socket's buffer would not hold the whole stream.
            arrived.extend(receiver.drain());
            while start.elapsed() < due {}
            sender.send_one()
        };
        times.map(send).count()
    });
    thread::sleep(Duration::from_millis(20));
    arrived.extend(receiver.drain());
    let distinct: usize = arrived.iter().collect::<BTreeSet<_>>().len();
    [sent - distinct, arrived.len() - distinct]
}

/// Prints the row of one kind of tree.
fn measure(mesh: &Mesh, lan: &Namespace, routers: &[Router], kind: &str, group: IpAddr) {
    let source: IpAddr = host(0, false);
    let mut sender: Sender = Sender::new(&mesh.hosts[0], source, group);
    let receiver: Receiver =
        Receiver::new(lan, Some(source).filter(|_| group == KINDS[0].1), group);
    let [mut outages, mut lost, mut repeated]: [Samples; 3] = Default::default();
    let forwards = |status: &Value| {
        let mut trees = status["trees"].as_array().into_iter().flatten();
        trees.any(|it| it["group"] == json!(group) && it["outgoing"].to_string().contains("lan"))
    };
    for _ in 0..CUTS {
        eventually("A has left the LAN to B, and has a session with it", || {
            sender.assert_reaches(&[&receiver]);
            let status: Value = routers[1].status()["multicast"].take();
            let mut ports = status["interfaces"].as_array().into_iter().flatten();
            !forwards(&status) && ports.any(|it| it["bfd"] == json!(["10.7.0.3"]))
        });
        // A session that has just come up is still at its slow pace.
        thread::sleep(Duration::from_millis(1500));
        let [missed, _]: [usize; 2] =
            stream(mesh, &mut sender, &receiver, "lan3 down", Duration::from_millis(400));
        outages.add((GAP * missed as u32).as_secs_f64() * 1e3);
        let [missed, twice]: [usize; 2] =
            stream(mesh, &mut sender, &receiver, "lan3 up", Duration::from_secs(4));
        lost.add(missed as f64);
        repeated.add(twice as f64);
    }
    let ratio: f64 = outages.median() / DETECTION_MS;
    println!("| {kind} | {outages:.1} | {ratio:.2} | {lost} | {repeated} |");
}

pub fn run() {
    let mesh: Mesh = Mesh::of(TRIANGLE, None);
    let lan: Namespace = mesh.share_lan(&["A", "B"]);
    let routers: Vec<Router> = mesh.start(|name| {
        let own = ["--interface=lan", "--bfd"].into_iter().filter(|_| name != "S");
        own.chain(["--multicast", "--rp=10.9.0.1", "--bidir-rp=10.9.0.1,239.2.0.0/16"])
            .map(String::from)
            .collect()
    });
    heading(
        &format!("The designated router loses its port, over {CUTS} cuts"),
        &[
            "Tree",
            "Outage, ms",
            "Median over the detection time",
            "Lost on its return",
            "Repeated on its return",
        ],
    );
    KINDS.into_iter().for_each(|(kind, group)| measure(&mesh, &lan, &routers, kind, group));
}
