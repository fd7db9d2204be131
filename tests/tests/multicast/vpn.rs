//! Edge routers that join and send themselves, over a core that may have no route to them.

use std::net::IpAddr;

use lfa_tests::{
    assert_has,
    bgp::{Peer, Speaker},
    eventually,
    lfa::{Files, Router, fail},
    mesh::{Mesh, host},
    network::{Igp, Network},
    streams::{Receiver, Sender, group},
};
use serde_json::json;

use crate::{SECOND, SQUARE, carrier, trees, wait_for_both};

#[test]
fn programs_on_two_edge_routers_exchange_one_protected_copy_on_each_kind_of_tree() {
    let mesh = Mesh::of(SQUARE, None);
    let edges = ["S", "R"].map(|name| mesh.find(name));
    let mut command = mesh.run_command(0);
    command.args([
        "--multicast",
        "--local-device=host",
        "--state",
        &Files::default().path("state"),
    ]);
    assert_has(&fail(&mut command, 2), &["--local-device host is not a veth with both ends here"]);
    edges.iter().for_each(|&at| mesh.add_local_device(at));
    let routers = mesh.start(|name| {
        let local = ["S", "R"].contains(&name).then_some("--local-device=mcast0");
        let all = [
            "--multicast",
            "--rp=10.9.0.2",
            "--rp=fd09::2",
            "--bidir-rp=10.9.0.1,239.2.0.0/16",
            "--bidir-rp=fd09::1,ff1e::/16",
        ];
        all.into_iter().chain(local).map(String::from).collect()
    });
    for text in ["232.1.1.1", "ff3e::8000:1", "239.1.1.1", "ff0e::1", "239.2.1.1", "ff1e::1"] {
        let group: IpAddr = text.parse().unwrap();
        let own = |at: usize| -> IpAddr {
            format!("{}{}", if group.is_ipv6() { "fd09::" } else { "10.9.0." }, at + 1)
                .parse()
                .unwrap()
        };
        let is_named = text.starts_with("232") || text.starts_with("ff3");
        let [mut forth, mut back] = [edges, [edges[1], edges[0]]].map(|[from, to]| {
            let receiver =
                Receiver::on(&mesh.routers[to], "mcast0", is_named.then(|| own(from)), group);
            (Sender::new(&mesh.routers[from], own(from), group).by("mcast0"), receiver)
        });
        back.0.assert_reaches(&[&back.1]);
        eventually("the far edge's tree is protected", || {
            forth.0.assert_reaches(&[&forth.1]);
            let all = trees(&routers[edges[1]]);
            all.iter().any(|tree| {
                tree["group"] == text
                    && tree["state"] == "protected"
                    && tree["secondary"]["packets"].as_u64() > Some(20)
            })
        });
        for up in [false, true] {
            mesh.set_link(mesh.link("A", "R"), up);
            forth.0.assert_reaches(&[&forth.1]);
        }
    }
    let status = routers[edges[1]].status();
    assert_eq!(
        [&status["warnings"], &status["uncovered"], &status["packets"]["relayed"]],
        [&json!([]), &json!([]), &json!(0)]
    );
}

#[test]
fn a_join_crosses_a_core_without_the_source_s_route_by_a_vector_to_the_next_hop() {
    let mesh = Mesh::of(SECOND, None);
    let mut core: toml::Table = mesh.files.read("net.toml").parse().unwrap();
    let customer = ["10.8.1.0/24", "fd08:1::/64"];
    core["prefix"]
        .as_array_mut()
        .unwrap()
        .retain(|it| !customer.contains(&it["prefix"].as_str().unwrap()));
    let edge = format!("{core}\n[[route]]\nvia = 'R1'\nprefixes = {customer:?}");
    let mut routers: Vec<Router> = (mesh.names.iter().enumerate())
        .map(|(at, name)| {
            let (files, mut command) =
                (Files::default(), mesh.routers[at].command(lfa_tests::lfa::binary()));
            let file =
                files.write("net.toml", if name == "R6" { edge.clone() } else { core.to_string() });
            command.args([
                "run",
                &file,
                "--root",
                name,
                "--interface=host",
                "--multicast",
                "--repair=ti-lfa",
            ]);
            Router::spawn(command, files)
        })
        .collect();
    routers.iter_mut().for_each(Router::wait_until_ready);
    let leaf = mesh.find("R6");
    let mut streams = [false, true].map(|ipv6| {
        let (source, next_hop) = (host(0, ipv6), if ipv6 { "fd09::1" } else { "10.9.0.1" });
        let receiver = Receiver::new(&mesh.hosts[leaf], Some(source), group(ipv6));
        let mut sender = Sender::new(&mesh.hosts[0], source, group(ipv6));
        wait_for_both(&routers[leaf], &mut sender);
        let tree = carrier(&routers[leaf], group(ipv6));
        let vector = json!({ "type": 0, "address": next_hop });
        assert_eq!(
            (&tree["primary"]["vectors"], &tree["secondary"]["vectors"][2]),
            (&json!([vector]), &vector)
        );
        (sender, receiver)
    });
    assert_eq!(routers[mesh.find("R2")].route("10.8.1.2"), json!(null));
    mesh.set_link(mesh.link("R2", "R6"), false);
    streams.iter_mut().for_each(|(sender, receiver)| sender.assert_reaches(&[receiver]));
}

#[test]
fn beside_a_live_igp_both_joins_name_the_next_hop_of_a_bgp_route_that_the_core_lacks() {
    for igp in [Igp::FrrOspf, Igp::BirdOspf] {
        let links = [(&[1, 2][..], 10, 0), (&[2, 4], 10, 0), (&[1, 3], 10, 0), (&[3, 4], 15, 0)];
        let mut network = Network::new(igp, &links);
        for router in 1..=4 {
            let prefixes =
                if router == 4 { vec!["198.18.1.0/24", "2001:db8:1::/48"] } else { vec![] };
            let edge = Speaker { prefixes, ..Speaker::home(&[Peer::internal(5 - router, None)]) };
            network.start_with_bgp(router, [1, 4].contains(&router).then_some(&edge));
        }
        let options = [
            "--multicast",
            "--join=198.18.1.1,232.1.1.1,host",
            "--join=2001:db8:1::1,ff3e::8000:1,host",
        ];
        let routers: Vec<_> = (1..=4)
            .map(|at| network.protect(at, &options[..if at == 1 { 3 } else { 1 }]))
            .collect();
        for (ipv6, next_hop) in [(false, "10.9.0.4"), (true, "fd09::4")] {
            eventually(&format!("both Joins reach {next_hop} beside {igp:?}"), || {
                carrier(&routers[3], group(ipv6))["outgoing"] == json!(["l2", "l4"])
            });
            let tree = carrier(&routers[0], group(ipv6));
            let vectors = json!([{ "type": 0, "address": next_hop }]);
            assert_eq!([&tree["primary"]["vectors"], &tree["secondary"]["vectors"]], [&vectors; 2]);
        }
        assert_eq!(routers[1].route("198.18.1.1"), json!(null));
    }
}
