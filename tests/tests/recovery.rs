//! Tables that cannot be written, links that flap or fail together, and interfaces that go away.

use std::{fs, process::Command};

use lfa_tests::{
    assert_has, eventually,
    fan::{self, Fan},
    frames::Packet,
    lfa::{Files, Router, binary, lfa},
    namespace::succeed,
    rig::{Rig, V4, V6},
};

const CONFIG: &str = r#"interface = ["p0"]
backup = [{ gateway = "10.0.1.2", via = "10.0.2.2" }, { gateway = "fd00:1::2", via = "fd00:2::2" }]"#;

fn start(rig: &Rig, files: Files, options: &[&str]) -> Router {
    rig.router.sh("ip route add default via 10.0.1.2; ip route add default via fd00:1::2");
    let mut command = rig.router.command(binary());
    command.args(["run", "--config", &files.write("lfa.toml", CONFIG)]).args(options);
    Router::start(command, files)
}

/// Returns a script that withdraws them again. They need more than XDP's first table.
fn add_many_routes(rig: &Rig, router: &Router) -> String {
    let table = succeed(&mut lfa(&["generate", "prefixes", "--count=60000", "--ipv6"]));
    let script = |verb: &str| {
        let lines = table.lines().map(|prefix| format!("route {verb} {prefix} via fd00:2::2\n"));
        format!("ip -batch {}", router.files.write(verb, lines.collect::<String>()))
    };
    rig.router.sh(&script("add"));
    script("delete")
}

/// Routes that change while XDP's table is full are followed, by XDP or by the kernel.
fn assert_follows_until_healed(rig: &Rig, router: &Router, mend: impl FnOnce()) {
    eventually("the table is short of memory", || {
        router.status()["warnings"].to_string().contains("ran out of memory")
    });
    assert_eq!(router.status()["prefixes"]["protected"], 0);
    for port in [2, 1, 2] {
        rig.router.sh(&format!(
            "ip route replace {V4} via 10.0.{port}.2; ip route replace {V6} via fd00:{port}::2"
        ));
        eventually("the new routes are followed", || {
            [V4, V6].map(|to| rig.route(&Packet::to(to))) == [port; 2]
        });
    }
    mend();
    eventually("the table is whole again", || {
        router.status()["warnings"].as_array().unwrap().is_empty()
    });
    let before = router.packets("primary");
    assert_eq!([V4, V6, "198.18.0.1"].map(|to| rig.route(&Packet::to(to))), [2, 2, 1]);
    assert_eq!(router.packets("primary"), before + 3);
    router.wait_for_route("198.18.0.1", "p1>p2");
}

struct Mount(String);

impl Drop for Mount {
    fn drop(&mut self) {
        Command::new("umount").args(["--lazy", &self.0]).status().ok();
    }
}

#[test]
fn a_table_grows_on_a_full_state_directory_and_the_ports_keep_their_program() {
    let (rig, files) = (Rig::new(&[10, 10]), Files::default());
    let state = Mount(files.path("state"));
    succeed(
        Command::new("mount")
            .args(["--mkdir", "-t", "tmpfs", "-o", "size=64k", "lfa-test", &state.0]),
    );
    let router = start(&rig, files, &[]);
    let _unmounted_before_the_files_go = state;
    assert!(fs::write(router.files.path("state/filler"), [0; 1 << 17]).is_err());
    let before = (rig.router.xdp_program("p0"), rig.router.forwarder("p0"));
    add_many_routes(&rig, &router);
    eventually("every route is in XDP", || router.status()["prefixes"]["total"] == 60_002);
    assert_eq!(rig.router.xdp_program("p0"), before.0);
    assert_ne!(rig.router.forwarder("p0"), before.1);
    assert_eq!((rig.route(&Packet::to(V6)), router.packets("primary")), (1, 1));
    fs::remove_file(router.files.path("state/filler")).unwrap();
    eventually("nothing is amiss", || router.status()["warnings"] == serde_json::json!([]));
}

#[test]
fn a_table_at_its_limit_is_followed_and_heals_when_routes_go() {
    let rig = Rig::new(&[10, 10]);
    let router = start(&rig, Files::default(), &["--table-memory=3"]);
    let withdraw = add_many_routes(&rig, &router);
    assert_follows_until_healed(&rig, &router, || drop(rig.router.sh(&withdraw)));
}

#[test]
fn a_damped_link_carries_traffic_when_it_is_the_last_also_after_a_restart() {
    let rig = Rig::new(&[10, 20]);
    let mut router = rig.start(&["--restore-after=10m"]);
    let ports = || [V4, V6].map(|destination| rig.route(&Packet::to(destination)));
    let by_kernel = |port: &str| {
        eventually(port, || rig.router.sh(&format!("ip route get {V4} || true")).contains(port))
    };
    for _ in 0..5 {
        rig.cut(1);
        eventually("the link is down", || router.adjacency("N1")["reason"] == "lost carrier");
        rig.restore(1);
        eventually("the link is damped", || {
            router.adjacency("N1")["restores_in_ms"].is_u64()
                && router.adjacency("N1")["resolved"] == true
        });
    }
    router.replace(rig.run_command(&router.files, &["--restore-after=10m"]));
    assert!(router.adjacency("N1")["restores_in_ms"].as_u64() > Some(8 * 600_000));
    assert_eq!(ports(), [2, 2]);
    by_kernel("dev p2");
    rig.cut(2);
    router.wait_for("N2", false);
    assert_eq!((ports(), router.packets("no_live_path")), ([1, 1], 0));
    by_kernel("dev p1");
    assert_eq!(router.status()["prefixes"]["open"], 2);
}

#[test]
fn a_primary_that_stops_answering_is_repaired_also_after_a_restart() {
    let rig = Rig::new(&[10, 20]);
    rig.router.sysctl(&["ipv4/neigh/p1/retrans_time_ms=100"]);
    let mut router = rig.start(&[]);
    rig.peers[1].sysctl(&["ipv4/conf/eth0/arp_ignore=8", "ipv4/icmp_echo_ignore_all=1"]);
    router.wait_for("N1", false);
    assert_has(&router.status()["failovers"].to_string(), &["10.0.1.2 has not answered"]);
    // The kernel now takes a minute to give up, so only the predecessor can have told.
    rig.router.sysctl(&["ipv4/neigh/p1/retrans_time_ms=20000"]);
    router.kill();
    rig.router.sh("ip neighbour flush dev p1 nud all");
    let program = rig.router.forwarder("p0");
    let files = std::mem::take(&mut router.files);
    let router = Router::spawn(rig.run_command(&files, &[]), files);
    eventually("the successor has taken over", || rig.router.forwarder("p0") != program);
    assert_eq!([V4, V6].map(|destination| rig.route(&Packet::to(destination))), [2, 1]);
    assert_eq!(router.packets("backup"), 1);
}

#[test]
fn many_links_that_fail_together_are_each_repaired_and_counted_once() {
    let fan = Fan::new(100);
    let router = fan.start(&binary());
    fan.set_half(false);
    eventually("half are on their backups", || router.status()["prefixes"]["repaired"] == 50);
    router.wait_for_route(&fan::destination(7), "f7>f57");
    router.wait_for_route(&fan::destination(57), "f57>-");
    fan.set_half(true);
    eventually("all are protected", || router.status()["prefixes"]["protected"] == 100);
    let status = router.status();
    assert_eq!(
        status["adjacencies"]
            .as_array()
            .unwrap()
            .iter()
            .map(|one| one["failures"].as_u64().unwrap())
            .sum::<u64>(),
        50
    );
}

#[test]
fn deleted_and_renamed_interfaces_are_forgotten() {
    let rig = Rig::new(&[10, 10]);
    let router = start(
        &rig,
        Files::default(),
        &["--hold-down=2s", "--repair-limit=2s", "--restore-after=0s"],
    );
    let is_forgotten = |name: &str| {
        eventually(&format!("{name} is forgotten"), || {
            let status = router.status();
            ["adjacencies", "ports", "warnings", "kernel_path", "uncovered"]
                .iter()
                .all(|key| !status[key].to_string().contains(name))
        })
    };
    rig.router.sh("ip link set p2 down; ip link set p2 name renamed; ip link set renamed up");
    is_forgotten("p2");
    router.wait_for_route(V4, "p1>renamed");
    rig.router.sh("ip link delete p1");
    is_forgotten("p1");
    eventually("its slots are free", || router.status()["tables"]["links"] == 1);
}
