//! Source-specific trees: their vectors, their switching, and bad messages.

use lfa_tests::{
    assert_has, eventually,
    frames::mac,
    lfa::{Files, fail, json, lfa},
    mesh::Mesh,
    namespace::succeed,
    network::{Igp, Network},
    rig::Rig,
    tshark::decode,
    wire::Wire,
};
use serde_json::json;

use crate::{FIRST, SECOND, SQUARE, start, stream, trees, wait_for_both};

#[test]
fn the_plan_has_the_vectors_of_both_networks() {
    let files = Files::default();
    for (network, root, source, repair, primary, secondary, vectors) in [
        (FIRST, "R3", "R1", "lfa", "R2", "R4", &[][..]),
        (FIRST, "R3", "R2", "remote-lfa", "R2", "R4", &[(0, "R1")]),
        (FIRST, "R3", "R5", "ti-lfa", "R2", "R7", &[(0, "R6"), (4, "R5")]),
        (SECOND, "R6", "R1", "ti-lfa", "R2", "R5", &[(0, "R4"), (4, "R3")]),
    ] {
        let plan = json(&mut lfa(&[
            "plan",
            &files.write("net.toml", network),
            "--root",
            root,
            "--repair",
            repair,
            "--multicast-source",
            source,
        ]));
        let found = &plan["multicast"];
        assert_eq!(
            [&found["primary"]["neighbor"], &found["secondary"]["neighbor"]],
            [primary, secondary]
        );
        let list = found["secondary"]["vectors"].as_array().unwrap().iter();
        assert_eq!(
            list.map(|vector| (
                vector["type"].as_i64().unwrap(),
                vector["router"].as_str().unwrap()
            ))
            .collect::<Vec<_>>(),
            vectors
        );
    }
    let plan =
        |source| lfa(&["plan", &files.path("net.toml"), "--root=R6", "--multicast-source", source]);
    assert_has(&succeed(&mut plan("R1")), &["Primary upstream    R2", "none: no other neighbour"]);
    assert_has(&fail(&mut plan("R6"), 2), &["its own"]);
    assert_has(&fail(&mut plan("192.0.2.1"), 2), &["no prefix"]);
}

/// `hops` are the routers of the secondary Join, each with the vectors that it arrives with.
fn assert_joins(
    network: &str,
    repair: &str,
    leaf: &str,
    source: &str,
    hops: &[(&str, &[(u8, &str)])],
) {
    let mesh = Mesh::of(network, None);
    let senders: Vec<_> = [leaf].into_iter().chain(hops.iter().map(|(name, _)| *name)).collect();
    let links: Vec<_> = senders.windows(2).map(|pair| mesh.link(pair[0], pair[1])).collect();
    let tap = |(link, (name, _)): (&usize, &(&str, _))| {
        Wire::open(&mesh.routers[mesh.find(name)], &format!("l{}", link + 1), true)
    };
    let taps: Vec<_> = links.iter().zip(hops).map(tap).collect();
    let edge = Wire::open(&mesh.hosts[mesh.find(leaf)], "eth0", true);
    let routers = start(&mesh, &[repair]);
    let leaf_router = &routers[mesh.find(leaf)];
    let mut streams = [false, true].map(|ipv6| stream(&mesh, source, leaf, ipv6));
    for (sender, receiver) in &mut streams {
        wait_for_both(leaf_router, sender);
        sender.assert_reaches(&[receiver]);
    }
    for (tap, (_, vectors)) in taps.iter().zip(hops) {
        let expected = [false, true].map(|ipv6| {
            let address = |&(kind, name): &(u8, &str)| match kind {
                0 => format!("{}{}", if ipv6 { "fd09::" } else { "10.9.0." }, mesh.find(name) + 1),
                _ => mesh.address(
                    links[hops.iter().position(|(hop, _)| *hop == name).unwrap()],
                    name,
                    ipv6,
                ),
            };
            vectors.iter().map(|vector| (vector.0, address(vector))).collect::<Vec<_>>()
        });
        let frames = tap.drain();
        for (family, vectors) in ["ip", "ipv6"].into_iter().zip(expected) {
            let joins = decode(
                &frames,
                &format!("pim && {family}"),
                &["pim.numjoins", "pim.source_ja.flags.attr_type"],
            );
            let line = format!(
                "1 {}",
                vectors.iter().map(|(kind, _)| kind.to_string()).collect::<Vec<_>>().join(",")
            );
            let joins: Vec<_> = joins.into_iter().filter(|join| !join.is_empty()).collect();
            assert!(
                !joins.is_empty() && joins.iter().all(|join| join == line.trim()),
                "{joins:?} are not {line}"
            );
            let encode = |(at, (kind, address)): (usize, &(u8, String))| {
                let kind = kind | if at + 1 == vectors.len() { 0x40 } else { 0 };
                match address.parse().unwrap() {
                    std::net::IpAddr::V4(address) => {
                        [&[kind, 6, 1, 0][..], &address.octets()].concat()
                    }
                    std::net::IpAddr::V6(address) => {
                        [&[kind, 18, 2, 0][..], &address.octets()].concat()
                    }
                }
            };
            let bytes: Vec<u8> = vectors.iter().enumerate().flat_map(encode).collect();
            assert!(frames.iter().any(|frame| frame.ends_with(&bytes)), "no Join has {vectors:?}");
        }
    }
    let queries = decode(
        &edge.drain(),
        "igmp.type == 0x11 || icmpv6.type == 130",
        &["igmp.checksum.status", "icmpv6.checksum.status"],
    );
    assert!(queries.len() >= 4 && queries.iter().all(|status| status == "1"));

    mesh.set_link(mesh.link(leaf, "R2"), false);
    streams.iter_mut().for_each(|(sender, receiver)| sender.assert_reaches(&[receiver]));
    assert!(trees(leaf_router).iter().all(|tree| tree["active"] == "secondary"));
    assert_has(
        &succeed(leaf_router.command("routes").arg("232.1.1.1")),
        &["232.1.1.1", "secondary"],
    );

    drop(streams);
    eventually("every tree is pruned", || routers.iter().all(|router| trees(router).is_empty()));
}

#[test]
fn each_router_strips_its_own_vector_from_the_secondary_join() {
    assert_joins(
        SECOND,
        "--repair=ti-lfa",
        "R6",
        "R1",
        &[
            ("R5", &[(0, "R4"), (4, "R3")]),
            ("R4", &[(0, "R4"), (4, "R3")]),
            ("R3", &[(4, "R3")]),
            ("R2", &[]),
        ],
    );
    assert_joins(
        FIRST,
        "--repair=ti-lfa",
        "R3",
        "R5",
        &[("R7", &[(0, "R6"), (4, "R5")]), ("R6", &[(0, "R6"), (4, "R5")]), ("R5", &[(4, "R5")])],
    );
    assert_joins(
        FIRST,
        "--repair=remote-lfa",
        "R3",
        "R2",
        &[("R4", &[(0, "R1")]), ("R1", &[(0, "R1")]), ("R2", &[])],
    );
}

#[test]
fn both_networks_fail_over_in_the_lab_and_merging_loses_nothing() {
    let files = Files::default();
    for (network, options, after) in [
        (
            FIRST,
            "--from=R1 --to=R3 --repair=lfa --trees=50 --compare-single",
            &["R1", "R4", "R3"][..],
        ),
        (FIRST, "--from=R5 --to=R3 --repair=ti-lfa --ipv6", &["R5", "R6", "R7", "R3"]),
        (
            SECOND,
            "--from=R1 --to=R6 --repair=ti-lfa --rtp-merge",
            &["R1", "R2", "R3", "R4", "R5", "R6"],
        ),
        (SECOND, "--from=R1 --to=R6 --repair=ti-lfa --ipv6", &["R1", "R2", "R3", "R4", "R5", "R6"]),
        (SQUARE, "--from=S --to=R --cut=S-A --rtp-merge --ipv6", &["S", "B", "R"]),
    ] {
        let report = json(
            lfa(&["lab", &files.write("net.toml", network), "--multicast", "--rate=2000"])
                .args(options.split(' ')),
        );
        assert_eq!(
            (&report["recovered"], &report["after"]),
            (&json!(true), &json!(after)),
            "{options}"
        );
        assert_ne!(report["before"], report["after"]);
        if options.contains("merge") {
            assert_eq!([&report["lost"], &report["duplicated"]], [0, 0], "{options}");
        }
        assert_eq!(report["single"]["recovered"] == true, options.contains("single"));
    }
}

#[test]
fn a_remote_failure_switches_by_flow_and_a_pause_or_a_new_topology_loses_nothing() {
    let mesh = Mesh::of(SQUARE, None);
    let routers = start(&mesh, &["--silence=200ms", "--microloop-delay=0s"]);
    let (leaf, (mut sender, receiver)) = (&routers[mesh.find("R")], stream(&mesh, "S", "R", false));
    wait_for_both(leaf, &mut sender);
    let switches = trees(leaf)[0]["switches"].as_u64().unwrap();
    for _ in 0..3 {
        std::thread::sleep(std::time::Duration::from_millis(300));
        sender.assert_reaches(&[&receiver]);
    }
    for (up, active) in [(false, "secondary"), (true, "primary")] {
        mesh.set_link(mesh.link("S", "A"), up);
        eventually(active, || {
            sender.assert_reaches(&[&receiver]);
            trees(leaf)[0]["active"] == active
        });
        assert_eq!(trees(leaf)[0]["switches"], switches + 1);
    }

    // A's link gets so dear, and so unfit for a backup, that its branch is pruned.
    let link = "ends = [\"A\", \"R\"]\nmetric = ";
    mesh.files.write(
        "net.toml",
        mesh.files
            .read("net.toml")
            .replace(&format!("{link}10"), &format!("{link}99\nexclude = true")),
    );
    routers.iter().for_each(|router| drop(succeed(&mut router.command("reload"))));
    let (mut sent, mut arrived) = (Vec::new(), Vec::new());
    eventually("the old branch is gone", || {
        // Enough that the stream flows for longer than it pauses between these checks.
        sent.extend(sender.send(50));
        arrived.extend(receiver.drain());
        trees(&routers[mesh.find("A")]).is_empty()
    });
    eventually("all has arrived", || {
        arrived.extend(receiver.drain());
        arrived.len() >= sent.len()
    });
    assert_eq!(arrived, sent);
}

#[test]
fn an_assert_leaves_one_forwarder_on_a_lan() {
    let network = r#"
        link = [{ ends = ["S", "A"] }, { ends = ["S", "B"], metric = 12 }]
        lan = [{ name = "L", metrics = { A = 10, B = 10, R = 10 } }]"#;
    let mesh = Mesh::of(network, None);
    let tap = Wire::open(&mesh.routers[mesh.find("R")], "l3", true);
    let join = |name: &str| (name == "B").then(|| "--join=10.8.1.2,232.1.1.1,l3".to_owned());
    let routers = mesh.start(|name| {
        ["--multicast".to_owned(), "--no-secondary".to_owned()]
            .into_iter()
            .chain(join(name))
            .collect()
    });
    let (mut sender, receiver) = stream(&mesh, "S", "R", false);
    eventually("B has lost the LAN", || {
        sender.assert_reaches(&[&receiver]);
        trees(&routers[mesh.find("B")])[0]["outgoing"] == json!([])
    });
    sender.assert_reaches(&[&receiver]);
    assert!(
        decode(&tap.drain(), "pim.type == 5", &["ip.src", "pim.metric"])
            .contains(&"10.1.3.2 10".to_owned())
    );
}

/// A packet to all PIM routers from the rig's host, with its checksum right unless it is given.
fn message(protocol: u8, payload: &[u8]) -> Vec<u8> {
    let mut payload = payload.to_vec();
    if payload[2..4] == [0, 0] {
        let sum = etherparse::checksum::Sum16BitWords::new().add_slice(&payload).ones_complement();
        payload[2..4].copy_from_slice(&sum.to_ne_bytes());
    }
    let mut frame = Vec::new();
    let ip = etherparse::PacketBuilder::ethernet2(mac(0, true), [1, 0, 0x5e, 0, 0, 13]).ipv4(
        [10, 0, 0, 2],
        [224, 0, 0, 13],
        1,
    );
    ip.write(&mut frame, protocol.into(), &payload).unwrap();
    frame
}

#[test]
fn bad_messages_are_counted_and_another_daemon_s_interface_is_left_alone() {
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&["--multicast", "--join=192.0.2.1,232.1.1.1,p0"]);
    let join = [
        &[0x23, 0, 0, 0, 1, 0, 10, 0, 0, 1, 0, 1, 0, 210][..],
        &[1, 0, 0, 32, 232, 9, 9, 9, 0, 1, 0, 0],
        &[1, 0, 4, 32, 192, 0, 2, 1],
    ]
    .concat();
    let hello = [0x20, 0, 0, 0, 0, 1, 0, 2, 0, 105];
    for (protocol, payload) in [
        (103, &join[..]),
        (103, &join[..30]),
        (103, &hello[..9]),
        (103, &[0x20, 0, 1, 1]),
        (103, &[0x24, 0, 0, 0]),
        (2, &[0x22, 0, 0, 0, 0, 0, 0, 9]),
        (2, &[0x16, 0, 9, 9, 239, 1, 1, 1]),
    ] {
        rig.wires[0].send(&message(protocol, payload));
    }
    let expected =
        json!({ "malformed": 3, "bad_checksum": 2, "not_neighbor": 1, "unsupported": 1 });
    eventually("all are counted", || router.status()["multicast"]["dropped"] == expected);
    assert_eq!(trees(&router).len(), 1);
    [&hello[..], &join].iter().for_each(|payload| rig.wires[0].send(&message(103, payload)));
    eventually("a neighbour's Join counts", || trees(&router).len() == 2);

    Wire::open(&rig.router, "p0", false).send(&message(103, &hello));
    eventually("it stays off p0", || {
        router.status()["warnings"].to_string().contains("another PIM daemon has p0 for IPv4")
    });
    eventually("it forwards nothing there", || {
        trees(&router).iter().all(|tree| tree["outgoing"] == json!([]))
    });
}

#[test]
fn trees_follow_a_live_igp() {
    let links = [(&[1, 2][..], 10, 0), (&[2, 3], 100, 0), (&[3, 4], 10, 0), (&[4, 1], 10, 0)];
    let mut network = Network::new(Igp::Isis, &links);
    network.start(|_, _| "");
    let options = |router| {
        ["--multicast", "--repair=ti-lfa", "--join=10.1.9.9,232.1.1.1,host"]
            [..if router == 1 { 3 } else { 2 }]
            .to_vec()
    };
    network.router(2).sh("ip address add 10.1.9.9/32 dev lo");
    let routers: Vec<_> = (1..=4).map(|router| network.protect(router, &options(router))).collect();
    eventually("the secondary Join has gone round the ring", || {
        trees(&routers[2]).first().is_some_and(|tree| {
            tree["others"][0]["interface"] == "l2" && tree["others"][0]["joined"] == true
        }) && trees(&routers[1]).first().is_some_and(|tree| tree["outgoing"] == json!(["l1", "l2"]))
    });
    network.router(2).sh("ip link set l1 down");
    eventually("the tree has moved", || trees(&routers[0])[0]["primary"]["interface"] == "l4");
}
