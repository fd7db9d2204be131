//! Following the kernel's table, with no routing daemon.

use std::{collections::BTreeSet, fmt::Write, net::Ipv4Addr};

use lfa_tests::{
    assert_has, eventually,
    frames::Packet,
    lfa::{Files, Router, binary, fail, lfa, spawn_mortal},
    namespace::succeed,
    rig::{Rig, V4, V6},
};
use rustix::process::Signal;
use serde_json::Value;

const CONFIG: &str = r#"interface = ["p0"]
restore_after = "0s"
[[backup]]
gateway = "10.0.1.2"
via = "10.0.2.2"
[[backup]]
gateway = "fd00:1::2"
via = "fd00:2::2%p2"
"#;

fn start(rig: &Rig) -> Router {
    let files = Files::default();
    let mut command = rig.router.command(binary());
    command.args(["run", "--config", &files.write("lfa.toml", CONFIG)]);
    Router::start(command, files)
}

#[test]
fn every_route_by_a_gateway_gets_its_configured_backup_and_outlives_the_kernel_s() {
    let rig = Rig::new(&[10, 10, 10]);
    rig.router.sh("ip nexthop add id 7 via 10.0.1.2 dev p1; ip route add default nhid 7; ip route add default via fd00:1::2");
    let router = start(&rig);
    assert_eq!([V4, V6].map(|address| rig.route(&Packet::to(address))), [1, 1]);
    rig.cut(1);
    router.wait_for("10.0.1.2", false);
    assert_eq!(rig.router.sh("ip route show default"), "");
    assert_eq!([V4, V6].map(|address| rig.route(&Packet::to(address))), [2, 2]);
    assert_eq!(router.packets("backup"), 2);

    rig.restore(1);
    router.wait_for("10.0.1.2", true);
    rig.router.sh("ip route add default via 10.0.1.2");
    router.files.write("lfa.toml", CONFIG.replace("10.0.2.2", "10.0.3.2"));
    succeed(&mut router.command("reload"));
    router.wait_for_route(V4, "p1>p3");
    for (from, to, cause) in [("10.0.2.2", "10.0.9.2", "lfa.toml:4"), ("0s", "1s", "restart")] {
        router.files.write("lfa.toml", CONFIG.replace(from, to));
        assert_has(&fail(&mut router.command("reload"), 2), &[cause]);
    }
    router.wait_for_route(V4, "p1>p3");
}

#[test]
fn weights_ipv6_gateways_and_special_routes_are_followed() {
    let rig = Rig::new(&[10, 10]);
    rig.router.sysctl(&["ipv4/fib_multipath_hash_policy=1"]);
    let router = start(&rig);
    rig.router.sh("ip nexthop add id 1 via 10.0.1.2 dev p1; ip nexthop add id 2 via 10.0.2.2 dev p2; ip nexthop add id 3 group 1,3/2
         ip route add 192.0.2.0/24 nhid 3; ip route add 198.18.1.0/24 via inet6 fd00:2::2 dev p2
         ip route add blackhole 192.0.2.128/25; ip route add 198.18.2.0/24 via 10.0.2.2 mtu 1000; ip route add 198.18.3.0/24 via 10.0.2.2");
    router.wait_for_route("198.18.3.1", "p2>-");
    router.wait_for("10.0.2.2", true);
    router.wait_for("fd00:2::2", true);
    let by_first = (0..400)
        .filter(|&port| rig.route(&Packet { ports: (port, 9), ..Packet::to(V4) }) == 1)
        .count();
    assert!((260..340).contains(&by_first), "{by_first}");
    assert_eq!(rig.route(&Packet::to("198.18.1.1")), 2);
    assert_eq!(router.packets("primary"), 401);
    assert!(
        rig.is_blocked(&Packet::to("192.0.2.129")) && rig.route(&Packet::to("198.18.2.1")) == 2
    );
    assert_eq!(router.packets("primary"), 401);
    for address in ["192.0.2.129", "198.18.2.1", "10.0.1.7", "10.0.1.1"] {
        assert!(router.route(address)["kernel"].is_string());
    }
}

/// The prefix and the gateways by which the kernel reaches an address, if it does by gateways.
fn by_kernel(rig: &Rig, address: &str) -> Option<(String, BTreeSet<String>)> {
    let found: Value = serde_json::from_str(
        &rig.router.sh(&format!("ip -json route get fibmatch {address} || true")),
    )
    .ok()?;
    let hops =
        found[0]["nexthops"].as_array().map_or(std::slice::from_ref(&found[0]), Vec::as_slice);
    let gateways =
        hops.iter().map(|hop| Some(hop["gateway"].as_str()?.to_owned())).collect::<Option<_>>()?;
    Some((found[0]["dst"].as_str()?.to_owned(), gateways))
}

fn by_xdp(router: &Router, address: &str) -> Option<(String, BTreeSet<String>)> {
    let report: Value = serde_json::from_slice(
        &router.command("routes").args([address, "--json"]).output().unwrap().stdout,
    )
    .ok()?;
    let route = &report["routes"][0];
    let gateways = route["primaries"]
        .as_array()?
        .iter()
        .map(|primary| primary["gateway"].as_str().unwrap().to_owned());
    route["kernel"]
        .is_null()
        .then(|| (route["destination"].as_str().unwrap().to_owned(), gateways.collect()))
}

fn churn(rng: &mut fastrand::Rng) -> String {
    let mut script = String::new();
    for _ in 0..120 {
        let (ipv6, port, block) = (rng.bool(), rng.usize(1..=3), rng.u8(..4) * 64);
        let gateway =
            |port: usize| if ipv6 { format!("fd00:{port}::2") } else { format!("10.0.{port}.2") };
        let network = match (ipv6, rng.bool()) {
            (false, long) => format!(
                "198.18.{}.0/{}",
                if long { block } else { block & 128 },
                17 + u8::from(long)
            ),
            (true, long) => format!(
                "2001:db8:{:x}00::/{}",
                if long { block } else { block & 128 },
                33 + u8::from(long)
            ),
        };
        let (object, metric) = (port + 10 * usize::from(ipv6), rng.u8(1..4));
        match rng.u8(..24) {
            0..5 => {
                writeln!(script, "route replace {network} via {} metric {metric}", gateway(port))
            }
            5..8 => writeln!(
                script,
                "route replace {network} metric {metric} nexthop via {} nexthop via {}",
                gateway(port),
                gateway(port % 3 + 1)
            ),
            8 if ipv6 => {
                writeln!(script, "route append {network} via {} metric {metric}", gateway(port))
            }
            8..11 => writeln!(
                script,
                "route replace {network} nhid {} metric {metric}",
                object + 100 * rng.usize(..2)
            ),
            11 => writeln!(script, "route replace blackhole {network} metric {metric}"),
            12..14 => writeln!(script, "route delete {network} metric {metric}"),
            14 => writeln!(script, "route delete {network} via {}", gateway(port)),
            15..19 => {
                writeln!(script, "nexthop replace id {object} via {} dev p{port}", gateway(port))
            }
            19..22 => writeln!(
                script,
                "nexthop replace id {} group {object}/{}",
                object + 100,
                object - port + port % 3 + 1
            ),
            22 => writeln!(script, "nexthop delete id {object}"),
            _ if rng.u8(..3) == 0 => writeln!(script, "link set p{port} down\nlink set p{port} up"),
            _ => Ok(()),
        }
        .unwrap();
    }
    script
}

#[test]
fn after_random_churn_of_routes_and_links_xdp_answers_as_the_kernel_does() {
    let rig = Rig::new(&[10, 10, 10]);
    let files = Files::default();
    let mut command = rig.router.command(binary());
    command.args([
        "run",
        "--hold-down",
        "100ms",
        "--repair-limit=100ms",
        "--microloop-delay",
        "0s",
        "--config",
        &files.write("lfa.toml", CONFIG),
    ]);
    let router = Router::start(command, files);
    let (mut rng, mut answers) = (fastrand::Rng::with_seed(4), 0);
    for round in 0..12 {
        if round % 3 == 2 {
            let port = rng.usize(1..=3);
            rig.cut(port);
            eventually("carrier is lost", || {
                rig.router.sh(&format!("ip link show p{port}")).contains("NO-CARRIER")
            });
            rig.restore(port);
        }
        // Many of the commands are refused, which is part of the test.
        rig.router.sh(&format!(
            "ip -force -batch {} || true",
            router.files.write("batch", churn(&mut rng))
        ));
        for address in (0..4).flat_map(|block| {
            [format!("198.18.{}.1", block * 64), format!("2001:db8:{:x}00::1", block * 64)]
        }) {
            let is_left = || {
                router.route(&address)["kernel"].is_string()
                    && rig
                        .router
                        .sh(&format!("ip -6 route show match {address} || true"))
                        .lines()
                        .count()
                        > 1
            };
            eventually(&format!("{address} agrees in round {round}"), || {
                let (ours, theirs) = (by_xdp(&router, &address), by_kernel(&rig, &address));
                answers += usize::from(ours.is_some() && ours == theirs);
                ours == theirs || (ours.is_none() && is_left())
            });
        }
    }
    assert!(answers > 48, "{answers}");
}

#[test]
fn routes_that_came_and_went_during_an_overflow_are_gone_from_xdp() {
    let rig = Rig::new(&[10, 10]);
    let router = start(&rig);
    router.signal(Signal::STOP);
    // More than the queue holds, so that it has some of the additions and none of the withdrawals.
    let mut flood = String::new();
    for action in ["add", "delete"] {
        for index in 0..300_000 {
            let address = Ipv4Addr::from_bits(100 << 24 | 64 << 16 | index);
            writeln!(flood, "route {action} {address} via 10.0.1.2").unwrap();
        }
    }
    rig.router.sh(&format!(
        "ip -batch {}; ip route add 192.0.2.0/24 via 10.0.1.2",
        router.files.write("batch", flood)
    ));
    router.signal(Signal::CONT);
    router.wait_for_route(V4, "p1>p2");
    // This one is announced behind all that was queued.
    rig.router.sh("ip route add 198.18.0.0/24 via 10.0.1.2");
    router.wait_for_route("198.18.0.1", "p1>p2");
    eventually("only those routes are left", || router.status()["prefixes"]["total"] == 2);
    assert!(rig.is_blocked(&Packet::to("100.64.0.1")));
    assert_has(&router.files.read("log"), &["overflowed"]);
}

#[test]
fn ipv6_routes_that_overflow_a_dump_s_budget_are_kept_and_read_once_they_are_calm() {
    let rig = Rig::new(&[10, 10, 10]);
    // So that routes of both families go with their port in silence.
    rig.router.sysctl(&["ipv6/route/skip_notify_on_dev_down=1"]);
    let files = Files::default();
    let table: String = (0..100_000)
        .map(|index| {
            format!("route add 3fff:{:x}:{:x}::/48 via fd00:1::2\n", index >> 8, index & 255)
        })
        .collect();
    let churn = "route add 2001:2::/48 via fd00:1::2\nroute delete 2001:2::/48\n".repeat(1_000_000);
    rig.router.sh(&format!(
        "ip -batch {}; ip route add 192.0.2.0/24 via 10.0.3.2; ip route add {V6} via fd00:3::2",
        files.write("table", table)
    ));
    let router = start(&rig);
    let mut churn = spawn_mortal(
        rig.router.command("ip").args(["-batch", &files.write("churn", churn)]),
        Signal::KILL,
    );
    eventually("a dump gives up", || {
        rig.router.sh("ip address add 10.9.9.9 dev lo; ip address delete 10.9.9.9 dev lo");
        router.files.read("log").contains("changing too fast")
    });
    rig.router.sh("ip link set p3 down");
    router.wait_for_route(V4, "");
    router.wait_for_route("3fff:186:9f::1", "p1>p2");
    churn.kill().and_then(|()| churn.wait()).unwrap();
    rig.router.sh("ip -6 route flush 2001:2::/48");
    eventually("only the table is left", || router.status()["prefixes"]["total"] == 100_000);
}

#[test]
fn a_bad_config_is_refused_with_its_line() {
    let files = Files::default();
    for (text, expected) in [
        ("igp = \"frr\"\nrestore_afer = \"1s\"", ["lfa.toml:2", "did you mean `restore_after`"]),
        ("igp = \"frr\"\npoll = 3", ["lfa.toml:2", "5us to 50ms"]),
        ("bypass_firewall = \"yes\"", ["lfa.toml:1", "true or false"]),
        ("[[backup]]\ngateway = \"fe80::1\"\nvia = \"10.0.0.1\"", ["lfa.toml:2", "%eth0"]),
        ("topology = \"absent.toml\"\nroot = \"S\"", ["lfa-test-", "absent.toml: cannot read"]),
        ("igp = \"bird\"\nlink_up_delay = \"1s\"", ["--link-up-delay", "BIRD"]),
    ] {
        assert_has(
            &fail(&mut lfa(&["run", "--config", &files.write("lfa.toml", text)]), 2),
            &expected,
        );
    }
}
