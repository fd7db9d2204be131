//! Links that fail and return, and neighbours and ports that change.

use std::{thread, time::Duration};

use lfa_tests::{
    assert_has, eventually,
    frames::{Packet, mac},
    lfa::json,
    namespace::succeed,
    rig::{Rig, V4, V6},
};
use serde_json::{Value, json};

#[test]
fn traffic_takes_the_backup_then_the_kernel_and_returns() {
    let rig = Rig::new(&[10, 20]);
    for (detector, poll, kind) in
        [("auto", "off", "packet"), ("poll", "20us", "poll"), ("poll", "off", "netlink")]
    {
        let router = rig.start(&["--restore-after=0s", "--detector", detector, "--poll", poll]);
        assert_eq!(router.status()["detector"]["kind"], kind);
        let ports = || [V4, V6].map(|destination| rig.route(&Packet::to(destination)));
        assert_eq!(ports(), [1, 1]);
        assert_eq!(
            router.status()["prefixes"],
            json!({"total": 2, "protected": 2, "repaired": 0, "open": 0})
        );
        let routes = json(&mut router.command("routes"));
        assert_eq!(
            routes["routes"].as_array().unwrap().last().unwrap()["primaries"][0]["backup"]["neighbor"],
            "N2"
        );

        rig.cut(1);
        router.wait_for("N1", false);
        assert_eq!(ports(), [2, 2]);
        assert_eq!(router.packets("backup"), 2);
        assert_has(
            &succeed(&mut router.command("status")),
            &["S: 0 of 2 prefixes protected, 2 on a backup", "down"],
        );

        rig.cut(2);
        router.wait_for("N2", false);
        assert!(rig.is_blocked(&Packet::to(V4)));
        assert_eq!(router.packets("no_live_path"), 1);

        for port in [1, 2] {
            rig.restore(port);
            router.wait_for(&format!("N{port}"), true);
        }
        assert_eq!(ports(), [1, 1]);
        succeed(&mut router.command("detach"));
    }
}

#[test]
fn a_returning_link_waits_and_waits_longer_after_a_flap() {
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&["--restore-after", "10m"]);
    for wait in [600_000, 1_200_000] {
        rig.cut(1);
        eventually("the link is down", || {
            router.adjacency("N1")["up"] == false
                && router.adjacency("N1")["restores_in_ms"].is_null()
        });
        rig.restore(1);
        eventually("the link is held", || router.adjacency("N1")["restores_in_ms"].is_u64());
        assert!(
            (wait - 100_000..=wait)
                .contains(&router.adjacency("N1")["restores_in_ms"].as_u64().unwrap())
        );
        assert_eq!(rig.route(&Packet::to(V4)), 2);
    }
}

#[test]
fn a_returning_link_gets_no_traffic_for_a_neighbour_that_does_not_answer_yet() {
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&["--restore-after", "0s"]);
    let ports = || [V4, V6].map(|destination| rig.route(&Packet::to(destination)));
    let by_kernel = |port| rig.router.sh(&format!("ip route get {V4} || true")).contains(port);
    rig.cut(1);
    eventually("the kernel forgets N1's address", || {
        !rig.router.sh("ip -4 neighbour show dev p1").contains("lladdr")
    });
    rig.peers[1].sysctl(&["ipv4/conf/eth0/arp_ignore=8"]);
    rig.restore(1);
    eventually("IPv6 is back", || ports()[1] == 1);
    assert_eq!(ports(), [2, 1]);
    assert!(by_kernel("dev p2"));
    assert_eq!(router.status()["prefixes"]["repaired"], 1);
    assert_has(
        &router.status()["warnings"].to_string(),
        &["10.0.1.2 on link S-N1 has not answered"],
    );

    rig.peers[1].sysctl(&["ipv4/conf/eth0/arp_ignore=0"]);
    router.wait_for("N1", true);
    assert_eq!((ports(), router.packets("unresolved")), ([1, 1], 0));
    eventually("the kernel's route is back", || by_kernel("dev p1"));
}

#[test]
fn the_kernels_own_routes_are_repaired_too() {
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&["--restore-after", "200ms"]);
    let leads_to = |port: &str| {
        eventually(&format!("the kernel routes by {port}"), || {
            [V4, V6].iter().all(|to| {
                rig.router
                    .sh(&format!("for p in 1 2 3 4 5 6; do ip route get {to} sport $p; done"))
                    .matches(port)
                    .count()
                    == 6
            })
        });
    };
    leads_to("dev p1");
    rig.cut(1);
    leads_to("dev p2");
    rig.restore(1);
    router.wait_for("N1", true);
    leads_to("dev p1");

    rig.router.sh("ip route delete 192.0.2.0/24");
    eventually("the routes are back", || {
        rig.router.sh("ip route show proto 176").contains("192.0.2.0/24")
    });
}

/// To replace a group has the kernel announce all its routes again, without yielding the processor.
#[test]
fn a_failure_leaves_the_kernels_group_as_the_kernel_repaired_it() {
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&[]);
    let members = || {
        let script =
            "ip -j nexthop get id $(ip route show 192.0.2.0/24 | awk '{ print $3; exit }')";
        serde_json::from_str::<Value>(&rig.router.sh(script)).unwrap()[0]["group"].take()
    };
    let standby = members()[1].take();
    rig.cut(1);
    router.wait_for("N1", false);
    // It returns once the kernel has all that it was to be told.
    succeed(&mut router.command("reload"));
    assert_eq!(members(), json!([standby]));
}

/// The kernel announces the second loss about 900 ms late. Packets and polling see it sooner.
#[test]
fn a_second_port_fails_over_before_its_batched_event_arrives() {
    ["--detector=auto", "--detector=poll"].into_iter().for_each(assert_outruns_netlink);
}

fn assert_outruns_netlink(detector: &str) {
    let rig = Rig::with_indices(&[10, 10, 20], 0);
    let route = "[[route]]\nvia = \"N2\"\nprefixes = [\"198.18.0.0/16\"]\n";
    let router = rig.start_with(rig.files(route), &[detector, "--restore-after=0s"]);
    eventually("a failover comes before the kernel's event", || {
        rig.restore(1);
        rig.restore(2);
        eventually("N2 carries traffic", || {
            !rig.is_blocked(&Packet::to("198.18.0.1")) && rig.route(&Packet::to("198.18.0.1")) == 2
        });
        rig.cut(1);
        thread::sleep(Duration::from_millis(100));
        rig.cut(2);
        let packet = Packet::to("198.18.0.1");
        eventually("the backup carries traffic", || {
            rig.wires[0].send(&packet.arriving(0));
            rig.sent(packet.marker()).iter().any(|(port, _)| *port == 3)
        });
        router.wait_for("N2", false);
        rig.router.sh("cat /sys/class/net/p2/operstate") == "up\n"
    });
}

#[test]
fn an_idle_backup_neighbour_is_kept_fresh() {
    let rig = Rig::new(&[10, 20]);
    rig.router.sysctl(&["ipv4/neigh/p2/retrans_time_ms=100", "ipv6/neigh/p2/retrans_time_ms=100"]);
    let router = rig.start(&[]);
    rig.router.sh("ip neighbour flush dev p2");
    eventually("it is resolved again", || {
        rig.router.sh("ip neighbour show dev p2").matches("02:00:00:00:02:02").count() >= 2
    });

    rig.peers[2].sh("ip link set eth0 address 02:00:00:00:02:99");
    eventually("its new address is learnt", || {
        ["10.0.2.2", "fd00:2::2"]
            .iter()
            .all(|address| rig.router.sh(&format!("ip neighbour show {address}")).contains("02:99"))
    });
    rig.cut(1);
    router.wait_for("N1", false);
    for packet in [Packet::to(V4), Packet::to(V6)] {
        let (port, frame) = rig.exchange(&packet.arriving(0), packet.marker());
        assert_eq!(
            (port, &frame[..6], &frame[6..12]),
            (2, &[2, 0, 0, 0, 2, 0x99][..], &mac(2, false)[..])
        );
    }
    assert_eq!(router.packets("backup"), 2);
}

#[test]
fn ports_that_are_deleted_and_made_again_are_taken_up() {
    let mut rig = Rig::new(&[10, 20]);
    let router = rig.start(&["--restore-after", "0s"]);
    rig.router.sh("ip link delete p1");
    router.wait_for("N1", false);
    assert_eq!(rig.route(&Packet::to(V4)), 2);

    rig.router.sh("ip link delete p0");
    rig.wires[0] = rig.plug(0, 30, 130);
    rig.wires[1] = rig.plug(1, 31, 131);
    router.wait_for("N1", true);
    eventually("XDP forwards between the new ports", || {
        assert_eq!(rig.route(&Packet::to(V4)), 1);
        router.packets("primary") > 0
    });
}

#[test]
fn an_address_that_becomes_the_routers_own_is_no_longer_forwarded() {
    let rig = Rig::new(&[10, 20]);
    let _router = rig.start(&[]);
    for address in [V4, V6] {
        rig.router.sh(&format!("ip address add {address} dev lo"));
        eventually("it stays here", || rig.is_blocked(&Packet::to(address)));
        rig.router.sh(&format!("ip address delete {address} dev lo"));
        eventually("it is forwarded again", || !rig.is_blocked(&Packet::to(address)));
    }
}
