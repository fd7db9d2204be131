//! BFD's false failures under traffic and route churn.

use std::{
    net::UdpSocket,
    thread,
    time::{Duration, Instant},
};

use lfa_tests::{
    eventually,
    lfa::Router,
    mesh::{self, Mesh},
    namespace::succeed,
};

use crate::figures::heading;

const DURATION: Duration = Duration::from_secs(600);

/// Returns the false failures, the packets and the route changes.
fn endure(interval: &str) -> [u64; 3] {
    let mesh: Mesh = Mesh::of(r#"link = [{ ends = ["A", "B"] }]"#, None);
    let routers: Vec<Router> =
        mesh.start(|_| vec!["--bfd".to_owned(), format!("--bfd-interval={interval}")]);
    eventually("the sessions are up", || {
        routers[0].adjacency("B")["bfd"].to_string().matches("\"up\":true").count() == 2
    });
    let added: String = (0..5000)
        .map(|number| format!("route add 20.{}.{}.0/24 via 10.1.1.2\n", number / 250, number % 250))
        .collect();
    let (batch, start): (String, Instant) = (
        mesh.files.write("batch", added.clone() + &added.replace("add", "delete")),
        Instant::now(),
    );
    let [sender, _sink]: [UdpSocket; 2] =
        [0, 1].map(|at| mesh.hosts[at].udp(mesh::host(at, false), 5000));
    let until_the_end = |pause: Duration| {
        (0..).take_while(|_| start.elapsed() < DURATION).inspect(move |_| thread::sleep(pause))
    };
    let rounds: usize = thread::scope(|scope| {
        scope.spawn(|| {
            until_the_end(Duration::from_millis(1))
                .flat_map(|_| 0..10)
                .for_each(|_| drop(sender.send_to(&[0; 64], (mesh::host(1, false), 5000))))
        });
        until_the_end(Duration::from_secs(2))
            .inspect(|_| drop(succeed(mesh.routers[0].command("ip").args(["-batch", &batch]))))
            .count()
    });
    let failures = routers
        .iter()
        .zip(["B", "A"])
        .map(|(router, neighbor)| router.adjacency(neighbor)["failures"].as_u64().unwrap());
    [failures.sum(), routers[0].packets("primary"), rounds as u64 * 10_000]
}

pub fn run() {
    heading(
        "False BFD failures in 10 minutes, at both ends together",
        &["Timing", "False failures", "Packets", "Route changes"],
    );
    thread::scope(|scope| {
        for (interval, run) in
            ["10ms", "3300us"].map(|interval| (interval, scope.spawn(|| endure(interval))))
        {
            let [failures, packets, changes]: [u64; 3] = run.join().unwrap();
            println!("| {interval} × 3 | {failures} | {packets} | {changes} |");
        }
    });
}
