//! How far the XDP table lags behind the kernel's while a full table comes and goes.

use std::{
    thread,
    time::{Duration, Instant},
};

use lfa_tests::{
    lfa::{Files, Router, binary},
    namespace::succeed,
    rig::Rig,
};

use crate::{
    figures::{Samples, heading},
    table::{self, Table},
};

const ROUTES: u64 = 1_000_000;

/// Returns the seconds that the kernel took, and the milliseconds that XDP took beyond them.
fn follow(rig: &Rig, router: &Router, script: &str, total: u64) -> [f64; 2] {
    let start: Instant = Instant::now();
    succeed(rig.router.command("ip").args(["-batch", script]));
    let done: Instant = Instant::now();
    while router.status()["prefixes"]["total"] != total {
        assert!(done.elapsed() < Duration::from_secs(120), "XDP never caught up");
        thread::sleep(Duration::from_millis(2));
    }
    [(done - start).as_secs_f64(), done.elapsed().as_secs_f64() * 1e3]
}

pub fn run() {
    let (table, rig, files): (Table, Rig, Files) =
        (Table::generate(ROUTES as usize, false, 4), table::rig(), Files::default());
    let add: String = table.for_ip(&files);
    let routes: String = files.read("batch");
    let routes = routes.lines().filter_map(|line| line.strip_prefix("route add"));
    let withdraw: String = files
        .write("withdraw", routes.map(|route| format!("route del{route}\n")).collect::<String>());
    let config: String =
        files.write("lfa.toml", "[[backup]]\ngateway = \"10.0.1.2\"\nvia = \"10.0.2.2\"");
    let mut command = rig.router.command(binary());
    command.args(["run", "--config", &config]);
    let router: Router = Router::start(command, files);
    let before: u64 = router.status()["prefixes"]["total"].as_u64().unwrap();
    let mut samples: [[Samples; 2]; 2] = Default::default();
    for _ in 0..3 {
        for ((script, total), samples) in
            [(&add, before + ROUTES), (&withdraw, before)].into_iter().zip(&mut samples)
        {
            let figures: [f64; 2] = follow(&rig, &router, script, total);
            samples.iter_mut().zip(figures).for_each(|(samples, figure)| samples.add(figure));
        }
    }
    heading(
        "Mirroring 1,000,000 IPv4 routes",
        &["Routes are", "The kernel takes, s", "XDP ends later by, ms"],
    );
    for (name, [kernel, lag]) in ["added", "withdrawn"].into_iter().zip(samples) {
        println!("| {name} | {kernel:.1} | {lag} |");
    }
}
