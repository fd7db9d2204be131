//! Bidirectional trees: elections, traffic toward the RP, and secondaries that repeat none of it.

use std::{thread, time::Duration};

use lfa_tests::{
    eventually,
    mesh::{Mesh, host},
    namespace::succeed,
    streams::{Receiver, Sender},
    tshark::decode,
    wire::Wire,
};
use serde_json::json;

use crate::{RING, any_source_groups, carrier, start, wait_for_both};

const BY_FIRST: [&str; 2] = ["--bidir-rp=10.9.0.1", "--bidir-rp=fd09::1"];

#[test]
fn in_a_ring_every_host_hears_every_other_once_and_no_cut_repeats_a_packet() {
    let mesh = Mesh::of(RING, None);
    let mode = |name: &str| if name == "B" { "--xdp-mode=generic" } else { "--xdp-mode=auto" };
    let routers = mesh.start(|name| {
        ["--multicast", "--repair=ti-lfa", "--silence=20ms", BY_FIRST[0], BY_FIRST[1], mode(name)]
            .map(String::from)
            .into()
    });
    for group in any_source_groups() {
        let receivers: Vec<_> =
            mesh.hosts.iter().map(|host| Receiver::new(host, None, group)).collect();
        let mut senders: Vec<_> = (0..5)
            .map(|at| Sender::new(&mesh.hosts[at], host(at, group.is_ipv6()), group))
            .collect();
        // The hosts that get all of a burst. None may get a packet twice, or its own.
        let reached = |source: usize, sender: &mut Sender| -> Vec<usize> {
            receivers.iter().for_each(|receiver| drop(receiver.drain()));
            let sent = sender.send(30);
            thread::sleep(Duration::from_millis(50));
            let arrived: Vec<_> = receivers.iter().map(Receiver::drain).collect();
            assert!(
                arrived[source].is_empty()
                    && arrived.iter().all(|it| it.is_sorted_by(|a, b| a < b)),
                "from {source}: {arrived:?}"
            );
            (0..5).filter(|&at| arrived[at] == sent).collect()
        };
        // The last two links of the shortest paths lead to A and D, and the third is no part of any.
        for (link, cut_off) in [(0, &[1, 2][..]), (1, &[2]), (2, &[]), (4, &[3, 4])] {
            routers[1..].iter().for_each(|router| wait_for_both(router, &mut senders[0]));
            let switches = || {
                routers.iter().map(|it| carrier(it, group)["switches"].clone()).collect::<Vec<_>>()
            };
            let before = switches();
            for (source, sender) in senders.iter_mut().enumerate().filter(|_| link == 0) {
                eventually("all others get it", || reached(source, sender).len() == 4);
            }
            assert!(link != 0 || before == switches(), "traffic toward the RP has caused a switch");
            mesh.set_link(link, false);
            for (source, sender) in senders.iter_mut().enumerate() {
                let count = if cut_off.contains(&source) { 0 } else { 4 };
                eventually(&format!("{source} is heard without link {link}"), || {
                    reached(source, sender).len() >= count
                });
            }
            mesh.set_link(link, true);
        }
    }
}

#[test]
fn a_lan_elects_the_nearest_router_which_carries_a_lone_sender_s_traffic_to_the_rp() {
    let network = r#"
        link = [{ ends = ["P", "A"] }, { ends = ["P", "B"], metric = 12 }]
        lan = [{ name = "L", metrics = { A = 10, B = 10, S = 10 } }]"#;
    let mesh = Mesh::of(network, None);
    let tap = Wire::open(&mesh.routers[mesh.find("S")], "l3", true);
    let routers = start(&mesh, &BY_FIRST);
    let (last, source) = (&routers[mesh.find("S")], mesh.find("S"));
    let mut streams = any_source_groups().map(|group| {
        (
            Sender::new(&mesh.hosts[source], host(source, group.is_ipv6()), group),
            Receiver::new(&mesh.hosts[0], None, group),
        )
    });
    for (metric, forwarder) in [(12, "10.1.3.2"), (5, "10.1.3.3")] {
        mesh.files.write(
            "net.toml",
            mesh.files.read("net.toml").replace("metric = 12", &format!("metric = {metric}")),
        );
        routers.iter().for_each(|router| drop(succeed(&mut router.command("reload"))));
        eventually("the nearest router has won", || {
            let ports = last.status()["multicast"]["interfaces"].clone();
            ports
                .as_array()
                .unwrap()
                .iter()
                .any(|port| port["designated_forwarders"] == json!({ "10.9.0.1": forwarder }))
        });
        streams.iter_mut().for_each(|(sender, receiver)| sender.assert_reaches(&[receiver]));
    }
    assert!(crate::trees(last).is_empty() && last.packets("multicast") >= 40);
    assert!(succeed(&mut last.command("status")).contains("DESIGNATED FORWARDER"));
    let mut frames = Vec::new();
    for family in ["ip", "ipv6"] {
        eventually("tshark has read each kind of ballot", || {
            frames.extend(tap.drain());
            let kinds = decode(
                &frames,
                &format!("{family} && pim.type == 10"),
                &["pim.df_elect.subtype", "pim.cksum.status"],
            );
            (1..=4).all(|kind| kinds.contains(&format!("{kind} 1")))
        });
    }
}
