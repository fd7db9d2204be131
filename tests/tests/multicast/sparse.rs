//! Any-source streams: Registers, the shared tree, and the switch to the source's.

use lfa_tests::{
    assert_has, eventually,
    lfa::{Files, fail, json, lfa},
    mesh::{Mesh, host},
    streams::{Receiver, Sender},
    tshark::decode,
    wire::Wire,
};
use serde_json::json;

use crate::{RING, SECOND, SQUARE, any_source_groups, carrier, start, trees, wait_for_both};

/// The RP is B, which is not on the shortest path from S to R.
const BY_B: [&str; 2] = ["--rp=10.9.0.4", "--rp=fd09::4"];

/// One packet at a time, so that a stalled controller delays a packet and exceeds no rate limit.
#[track_caller]
fn assert_each_arrives_once(sender: &mut Sender, receiver: &Receiver, is_done: impl Fn() -> bool) {
    eventually("the stream comes natively", || {
        let (sent, mut arrived) = (sender.send(1), Vec::new());
        eventually(&format!("{sent:?} has arrived"), || {
            arrived.extend(receiver.drain());
            !arrived.is_empty()
        });
        assert_eq!(arrived, sent);
        is_done()
    });
}

#[test]
fn a_source_behind_lfa_reaches_an_rp_elsewhere_from_its_first_packet() {
    let mesh = Mesh::of(SQUARE, None);
    let [source, rp] = ["S", "B"].map(|name| mesh.find(name));
    let taps = [source, rp].map(|at| Wire::open(&mesh.routers[at], "l3", true));
    let routers = start(&mesh, &[BY_B[0], BY_B[1], "--shared-tree-only"]);
    for group in any_source_groups() {
        let receiver = Receiver::new(&mesh.hosts[mesh.find("R")], None, group);
        eventually("the RP has the primary Join and the secondary", || {
            carrier(&routers[rp], group)["outgoing"] == json!(["l3", "l4"])
        });
        let mut sender = Sender::new(&mesh.hosts[source], host(source, group.is_ipv6()), group);
        // It fills the MTU, so its Register is fragmented.
        sender.size = if group.is_ipv6() { 1452 } else { 1472 };
        assert_each_arrives_once(&mut sender, &receiver, || {
            carrier(&routers[rp], group)["primary"]["packets"].as_u64() > Some(20)
        });
    }
    for family in ["ip", "ipv6"] {
        let filter = format!("{family} && (pim.type == 1 || pim.type == 2)");
        let kinds = decode(
            &taps[usize::from(family == "ip")].drain(),
            &filter,
            &["pim.type", "pim.cksum.status"],
        );
        assert!(kinds[0] == "1 1" && kinds.contains(&"2 1".to_owned()), "{kinds:?}");
    }
    for router in &routers {
        assert_eq!(router.status()["multicast"]["dropped"], json!({}));
    }
}

#[test]
fn receivers_move_to_the_source_s_tree_which_leaves_the_shared_one_and_is_protected() {
    let mesh = Mesh::of(SQUARE, None);
    let tap = Wire::open(&mesh.routers[mesh.find("B")], "l4", true);
    let mut routers = start(&mesh, &BY_B);
    let [leaf, rp] = ["R", "B"].map(|name| mesh.find(name));
    let mut streams = any_source_groups().map(|group| {
        let receiver = Receiver::new(&mesh.hosts[leaf], None, group);
        eventually("the RP has the Join", || !carrier(&routers[rp], group).is_null());
        let mut sender = Sender::new(&mesh.hosts[0], host(0, group.is_ipv6()), group);
        let sent = sender.send(600);
        let mut arrived = receiver.drain();
        arrived.sort_unstable();
        // The packets that are on the longer way at the switch are lost, as in RFC 7761.
        assert!(
            arrived[0] == 0
                && arrived.is_sorted_by(|a, b| a < b)
                && arrived.len() + 20 > sent.len(),
            "{arrived:?}"
        );
        wait_for_both(&routers[leaf], &mut sender);
        let tree = carrier(&routers[leaf], group);
        assert_eq!(
            (&tree["primary"]["neighbor"], &tree["source"]),
            (&json!("A"), &json!(host(0, group.is_ipv6())))
        );
        (sender, receiver)
    });
    let mut frames = Vec::new();
    for (ipv6, field) in [(false, "pim.prune_ip"), (true, "pim.prune_ip6")] {
        let filter = format!("pim.numprunes == 1 && {field} == {}", host(0, ipv6));
        // The RPT bits and the wildcard bits of the (*,G) Join and then of the Prune. The secondary's
        // (S,G) Join stands between them if it is repeated at that moment, as after an early Hello.
        let expected = ["1,1 1,0", "1,0,1 1,0,0"];
        eventually("the source has an (S,G,rpt) Prune beside the shared tree's Join", || {
            frames.extend(tap.drain());
            let fields = ["pim.source_addr.flags.r", "pim.source_addr.flags.w"];
            decode(&frames, &filter, &fields).iter().any(|flags| expected.contains(&flags.as_str()))
        });
    }
    for (name, up) in [("R", false), ("R", true), ("S", false), ("S", true)] {
        mesh.set_link(mesh.link(name, "A"), up);
        for (sender, receiver) in &mut streams {
            sender.assert_reaches(&[receiver]);
            if up {
                wait_for_both(&routers[leaf], sender);
            }
        }
    }
    // A new process knows of no source, and finds each again.
    let mut command = mesh.run_command(leaf);
    command.arg("--multicast").args(BY_B);
    routers[leaf].replace(command);
    for (sender, receiver) in &mut streams {
        wait_for_both(&routers[leaf], sender);
        sender.assert_reaches(&[receiver]);
    }
    drop(streams);
    eventually("nothing is joined", || {
        routers.iter().flat_map(trees).all(|tree| tree["outgoing"] == json!([]))
    });
}

#[test]
fn a_restarted_rp_finds_the_sources_that_it_had_stopped() {
    let mesh = Mesh::of(r#"link = [{ ends = ["S", "P"] }, { ends = ["P", "R"] }]"#, None);
    let options = ["--rp=10.9.0.2", "--shared-tree-only"];
    let (mut routers, [group, _]) = (start(&mesh, &options), any_source_groups());
    let receiver = Receiver::new(&mesh.hosts[2], None, group);
    let mut sender = Sender::new(&mesh.hosts[0], host(0, false), group);
    eventually("the stream is native", || {
        sender.assert_reaches(&[&receiver]);
        carrier(&routers[1], group)["primary"]["packets"].as_u64() > Some(100)
    });
    let mut command = mesh.run_command(1);
    command.arg("--multicast").args(options);
    routers[1].replace(command);
    receiver.drain();
    assert_each_arrives_once(&mut sender, &receiver, || {
        carrier(&routers[1], group)["primary"]["packets"].as_u64() > Some(20)
    });
}

#[test]
fn a_ring_with_receivers_and_sources_everywhere_survives_each_failure_on_source_trees() {
    let mesh = Mesh::of(RING, None);
    let routers = start(&mesh, &["--repair=ti-lfa", "--rp=10.9.0.3", "--silence=20ms"]);
    let [group, _] = any_source_groups();
    let receivers: Vec<_> =
        mesh.hosts.iter().map(|host| Receiver::new(host, None, group)).collect();
    let others = |source: usize| -> Vec<&Receiver> {
        receivers.iter().enumerate().filter(|(at, _)| *at != source).map(|(_, it)| it).collect()
    };
    let mut senders = [0, 3].map(|at| (at, Sender::new(&mesh.hosts[at], host(at, false), group)));
    for link in 0..mesh.links.len() {
        for (source, sender) in &mut senders {
            eventually("each source's tree is protected", || {
                sender.send(5);
                let all = routers
                    .iter()
                    .flat_map(trees)
                    .filter(|tree| tree["source"] == json!(host(*source, false)));
                all.filter(|tree| tree["state"] == "protected" && tree["secondary"]["packets"] != 0)
                    .count()
                    == 4
            });
        }
        for up in [false, true] {
            mesh.set_link(link, up);
            senders.iter_mut().for_each(|(source, sender)| sender.assert_reaches(&others(*source)));
        }
    }
}

#[test]
fn a_ring_with_receivers_everywhere_survives_each_failure_on_a_shared_tree() {
    let mesh = Mesh::of(RING, None);
    // The source's checksums are unfinished, so its router's controller relays the stream.
    mesh.hosts[0].sh("ethtool -K eth0 tx on");
    let mode = |name: &str| if name == "D" { "--xdp-mode=generic" } else { "--xdp-mode=auto" };
    let routers = mesh.start(|name| {
        [
            "--multicast",
            "--repair=ti-lfa",
            "--rp=10.9.0.1",
            "--rp=fd09::1",
            "--silence=20ms",
            "--shared-tree-only",
            mode(name),
        ]
        .map(String::from)
        .into()
    });
    for group in any_source_groups() {
        let mut sender = Sender::new(&mesh.hosts[0], host(0, group.is_ipv6()), group);
        let receivers: Vec<_> =
            mesh.hosts[1..].iter().map(|host| Receiver::new(host, None, group)).collect();
        for link in 0..mesh.links.len() {
            routers[1..].iter().for_each(|router| wait_for_both(router, &mut sender));
            for up in [false, true] {
                mesh.set_link(link, up);
                sender.assert_reaches(&receivers.iter().collect::<Vec<_>>());
            }
        }
    }
    assert!(
        routers[0].packets("relayed") > 0
            && routers[1].packets("multicast") > 0
            && routers[1].packets("relayed") == 0
    );
}

#[test]
fn each_kind_of_tree_fails_over_in_the_lab_without_a_repeat() {
    let files = Files::default();
    let round = ["R1", "R2", "R3", "R4", "R5", "R6"];
    for (network, options, after) in [
        (SECOND, "--from=R1 --to=R6 --repair=ti-lfa --tree=sparse --rp=R4 --ipv6", &round[..]),
        (SECOND, "--from=R1 --to=R6 --repair=ti-lfa --tree=shared --rp=R2 --trees=5", &round),
        (SECOND, "--from=R1 --to=R6 --repair=ti-lfa --tree=bidir --rp=R2", &round[1..]),
        (SQUARE, "--from=S --to=R --tree=bidir --ipv6 --rtp-merge", &["S", "B", "R"]),
    ] {
        let mut lab =
            lfa(&["lab", &files.write("net.toml", network), "--multicast", "--rate=2000"]);
        let report = json(lab.args(options.split(' ')));
        assert_eq!(
            [&report["recovered"], &report["duplicated"], &report["after"]],
            [&json!(true), &json!(0), &json!(after)],
            "{options}"
        );
    }
}

#[test]
fn an_rp_that_leaves_the_receiver_nothing_to_repair_is_refused() {
    let files = Files::default();
    for (rp, cause) in [("--rp=A", "A has no way to the RP"), ("--rp=R", "on its way to the RP")] {
        let mut lab = lfa(&["lab", &files.write("net.toml", SQUARE), "--multicast", rp]);
        assert_has(&fail(lab.args(["--from=S", "--to=A", "--tree=bidir"]), 2), &[cause]);
    }
}
