//! `lfa drain`.

use std::{thread, time::Duration};

use lfa_tests::{
    STATEFUL_FIREWALL, assert_has, eventually,
    frames::Packet,
    lfa::{fail, json},
    namespace::succeed,
    rig::{Rig, V4, V6},
};

#[test]
fn traffic_leaves_a_link_and_returns_without_loss_and_what_has_no_backup_is_named() {
    for script in ["", STATEFUL_FIREWALL] {
        let rig = Rig::new(&[10, 20]);
        rig.route_by_objects();
        rig.peers[1].sh("ip address add 10.0.1.3/24 dev eth0");
        rig.router.sh(&format!("ip route add 198.18.0.0/24 via 10.0.1.3; {script}"));
        let mut router = rig.start_with_backups(&[]);
        let ports = || [V4, V6, "198.18.0.1"].map(|to| rig.route(&Packet::to(to)));
        assert_eq!(ports(), [1, 1, 1]);

        let probe = Packet::to(V4);
        let text = thread::scope(|scope| {
            scope.spawn(|| {
                for _ in 0..3000 {
                    rig.wires[0].send(&probe.arriving(0));
                    thread::sleep(Duration::from_micros(300));
                }
            });
            let step = |more: &[&str]| {
                thread::sleep(Duration::from_millis(100));
                succeed(router.command("drain").arg("p1").args(more))
            };
            [step(&[]), step(&["--undo"]), step(&[])].concat()
        });
        assert_has(
            &text,
            &["moved 2 prefixes", "1 prefix stays", "[[backup]]", "198.18.0.0/24", "takes back 2"],
        );
        let mut taken: Vec<usize> = rig
            .sent(probe.marker())
            .into_iter()
            .map(|(port, _)| port)
            .filter(|&port| port != 0)
            .collect();
        assert_eq!(taken.len(), 3000);
        taken.dedup();
        assert_eq!(taken, [1, 2]);
        assert_eq!(ports(), [2, 2, 1]);
        assert_has(&succeed(&mut router.command("status")), &["On backups", "drained"]);

        // It outlasts a restart, and the maintenance itself.
        router.replace(rig.backups_command(&router.files, &[]));
        assert_eq!(ports(), [2, 2, 1]);
        rig.cut(1);
        eventually("the cut is seen", || router.adjacency("10.0.1.2")["reason"].is_string());
        assert_eq!(rig.route(&Packet::to(V4)), 2);
        assert_eq!(router.status()["failovers"], serde_json::json!([]));
        rig.restore(1);
        eventually("the kernel has the link back", || {
            rig.router.sh("ip link show p1").contains("state UP")
        });
        rig.route_by_objects();
        assert_eq!(json(router.command("drain").args(["p1", "--undo"]))["drained"], false);
        eventually("the traffic is back", || ports() == [1, 1, 1]);
    }
}

#[test]
fn an_interface_that_is_no_link_is_refused() {
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&[]);
    assert_has(&fail(router.command("drain").arg("p11"), 2), &["no interface p11", "p1"]);
    assert_has(&fail(router.command("drain").arg("p0"), 2), &["nothing to drain"]);
}
