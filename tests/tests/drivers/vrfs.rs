//! VRFs, each a table of its own.

use lfa_tests::{
    STATEFUL_FIREWALL, assert_has, eventually,
    frames::Packet,
    lfa::{Files, Router, binary, json},
    namespace::{Namespace, succeed},
    rig::{Rig, V4, V6},
};

/// Ports 0 to 2 are in `red`, and 3 to 5 in the default VRF. Each has a host, a primary and a
/// backup for the same prefixes, and both hosts are VLANs of one trunk.
fn rig(switch: &Namespace) -> Rig {
    let rig = Rig::of_any_kind(&[10; 5], |rig, port| {
        if port == 0 {
            rig.router.sh(&format!("ip link add red up type vrf table 1007; ip link add trunk up type veth peer name trunk netns {}", switch.name));
            switch.sh("ip link set trunk up; ethtool -K trunk gro on tx off");
        }
        if port % 3 == 0 {
            rig.router.sh(&format!("ip link add link trunk name p{port} type vlan id 1{port}"));
            switch.sh(&format!(
                "ip link add link trunk name eth0 netns {} type vlan id 1{port}",
                rig.peers[port].name
            ));
        } else {
            rig.veth(port, &format!("p{port}"), "eth0");
        }
        if port < 3 {
            rig.router.sh(&format!("ip link set p{port} master red"));
        }
    });
    // By objects, so that the kernel deletes the routes with their link.
    rig.router.sh("ip -batch - <<E
        nexthop add id 14 via 10.0.1.2 dev p1\nroute add 192.0.2.0/24 nhid 14 vrf red
        nexthop add id 16 via fd00:1::2 dev p1\nroute add 2001:db8:d::/48 nhid 16 vrf red
        nexthop add id 44 via 10.0.4.2 dev p4\nroute add 192.0.2.0/24 nhid 44
        nexthop add id 46 via fd00:4::2 dev p4\nroute add 2001:db8:d::/48 nhid 46
        route add unreachable default metric 9999 vrf red
        route add 198.18.1.0/24 via 10.0.1.2 vrf red\nroute add 198.18.4.0/24 via 10.0.4.2
        route add 198.18.9.0/24 via 10.0.5.2 dev p5 vrf red\nE");
    rig
}

fn command(rig: &Rig, files: &Files) -> std::process::Command {
    let pair = |(gateway, via)| {
        format!(
            "{{ gateway = '10.0.{gateway}.2', via = '10.0.{via}.2' }}, {{ gateway = 'fd00:{gateway}::2', via = 'fd00:{via}::2' }}"
        )
    };
    let config = format!("backup = [{}]", [(1, 2), (4, 5)].map(pair).join(", "));
    let mut command = rig.router.command(binary());
    command.args(["run", "--config", &files.write("lfa.toml", config), "--restore-after=0s"]);
    command.args(["p0", "p3", "p2", "p5"].map(|port| format!("--interface={port}")));
    command
}

pub fn are_repaired_apart_and_nothing_crosses() {
    let switch = Namespace::default();
    let (rig, files) = (rig(&switch), Files::default());
    let untouched = rig.router.sh("ip rule; ip -6 rule");
    let mut router = Router::start(command(&rig, &files), files);
    let red = |router: &Router| router.status()["vrfs"]["red"].clone();
    eventually("red is protected", || red(&router)["prefixes"]["protected"] == 3);
    assert_eq!(router.status()["prefixes"]["protected"], 3);
    assert_has(&succeed(&mut router.command("status")), &["VRF red: "]);
    let route = json(router.command("routes").args(["--vrf=red", V6]));
    assert_eq!(route["routes"][0]["primaries"][0]["backup"]["link"], "p2");

    for (ingress, egress) in [(0, 1), (2, 1), (3, 4), (5, 4)] {
        rig.wait_for_path(ingress, egress, None);
    }
    assert!(red(&router)["packets"]["primary"].as_u64() > Some(0));
    for (ingress, address) in
        [(0, "198.18.4.1"), (2, "198.18.4.1"), (3, "198.18.1.1"), (5, "198.18.1.1")]
    {
        assert_eq!(rig.try_route(ingress, address), None, "from p{ingress} to {address}");
    }
    eventually("a route that leaks is followed", || rig.try_route(2, "198.18.9.1") == Some(5));

    let program = rig.router.xdp_program("p2");
    router.replace(command(&rig, &router.files));
    assert_eq!(rig.router.xdp_program("p2"), program);
    rig.router.sh(STATEFUL_FIREWALL);
    rig.router.sysctl(&["ipv4/conf/all/rp_filter=1", "ipv4/conf/all/src_valid_mark=1"]);
    eventually("red is still protected", || {
        red(&router)["kernel_path"].to_string().contains("rp_filter")
            && red(&router)["prefixes"]["protected"] == 3
    });
    rig.cut(1);
    rig.wait_for_path(0, 2, None);
    let reply = Packet { source: V4.parse().unwrap(), ..Packet::to("10.0.0.2") };
    assert_eq!(rig.try_frame(2, &reply.arriving(2), &reply), Some(0));
    rig.wait_for_path(3, 4, None);
    rig.cut(4);
    rig.wait_for_path(3, 5, None);
    rig.wait_for_path(0, 2, None);
    assert_eq!(red(&router)["kernel_repair"]["hindrance"], serde_json::Value::Null);

    router.kill();
    succeed(rig.router.command(binary()).args(["detach", "--state", &router.files.path("state")]));
    assert_eq!(
        (rig.router.sh("ip rule; ip -6 rule"), rig.router.xdp_program("p2")),
        (untouched, None)
    );
    assert_eq!(std::fs::read_dir(router.files.path("state")).unwrap().count(), 0);
}

pub fn take_a_file_s_routes() {
    let rig = Rig::of_any_kind(&[10, 20], |rig, port| {
        rig.veth(port, &format!("p{port}"), "eth0");
        rig.router.sh(&format!(
            "ip link add blue up type vrf table 8 || true; ip link set p{port} master blue"
        ));
    });
    let router = rig.start(&[]);
    rig.wait_for_path(0, 1, Some((&router, "primary")));
    assert_has(&rig.router.sh(&format!("ip route get {V4} vrf blue")), &["dev p1"]);
    assert_eq!(rig.router.sh("ip route show proto 176"), "");
    rig.cut(1);
    rig.wait_for_path(0, 2, Some((&router, "backup")));
}
