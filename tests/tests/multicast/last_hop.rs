//! Two routers before one LAN of receivers, and what `status` claims.

use lfa_tests::{
    assert_has, eventually,
    lfa::{Router, fail, lfa, scrape},
    mesh::{Mesh, host},
    namespace::succeed,
    streams::{Receiver, Sender, group},
    tshark::decode,
    wire::Wire,
};
use rustix::process::Signal;
use serde_json::json;

use crate::{SQUARE, any_source_groups, carrier, start, stream, trees, wait_for_both};

/// B has the higher address on the LAN, and so is its designated router.
const TRIANGLE: &str =
    r#"link = [{ ends = ["S", "A"] }, { ends = ["S", "B"] }, { ends = ["A", "B"] }]"#;

fn start_on_lan(mesh: &Mesh, options: &[&str]) -> Vec<Router> {
    mesh.start(|name| {
        let own = (name != "S").then_some("--interface=lan");
        ["--multicast", "--rp=10.9.0.1"]
            .iter()
            .chain(options)
            .copied()
            .chain(own)
            .map(String::from)
            .collect()
    })
}

#[test]
fn bfd_has_the_standby_router_take_over_a_lan_and_give_it_back() {
    let mesh = Mesh::of(TRIANGLE, None);
    let lan = mesh.share_lan(&["A", "B"]);
    let routers = start_on_lan(&mesh, &["--bfd", "--bfd-interval=100ms"]);
    let (standby, designated) = (&routers[1], &routers[2]);
    for (group, is_named) in
        [(group(false), true), (group(true), true), (any_source_groups()[0], false)]
    {
        let source = host(0, group.is_ipv6());
        let (mut sender, receiver) = (
            Sender::new(&mesh.hosts[0], source, group),
            Receiver::new(&lan, is_named.then_some(source), group),
        );
        eventually("A stands by, with a session in each family", || {
            sender.assert_reaches(&[&receiver]);
            let ports = standby.status()["multicast"]["interfaces"].clone();
            let sessions = ports
                .as_array()
                .unwrap()
                .iter()
                .filter(|it| it["interface"] == "lan" && it["bfd"] != json!([]));
            let tree = carrier(standby, group);
            sessions.count() == 2
                && tree["standby"] == json!(["lan"])
                && tree["source"] == json!(source)
        });
        wait_for_both(standby, &mut sender);
        assert_eq!(standby.status()["warnings"], json!([]));

        // The Hello holds for 105 s, which is longer than any wait here.
        mesh.switch.sh("ip link set lan3 down");
        sender.assert_reaches(&[&receiver]);
        eventually("A is the designated router", || {
            carrier(standby, group)["outgoing"].to_string().contains("lan")
        });

        mesh.switch.sh("ip link set lan3 up");
        let (mut sent, mut arrived) = (Vec::new(), Vec::new());
        eventually("one of them forwards again, and the other stands by", || {
            sent.extend(sender.send(50));
            arrived.extend(receiver.drain());
            [standby, designated]
                .iter()
                .filter(|it| carrier(it, group)["standby"] == json!(["lan"]))
                .count()
                == 1
                && designated.status()["multicast"]["interfaces"].to_string().contains("lan")
        });
        eventually("the return has lost nothing", || {
            arrived.extend(receiver.drain());
            sent.iter().all(|number| arrived.contains(number))
        });
        sender.assert_reaches(&[&receiver]);
    }
}

#[test]
fn a_designated_router_that_is_cut_off_leaves_the_lan_to_the_other_on_each_kind_of_tree() {
    let mesh = Mesh::of(TRIANGLE, None);
    let lan = mesh.share_lan(&["A", "B"]);
    let routers = start_on_lan(&mesh, &["--bidir-rp=10.9.0.1,239.2.0.0/16"]);
    let source = host(0, false);
    for (text, named) in [("232.1.1.1", Some(source)), ("239.1.1.1", None), ("239.2.1.1", None)] {
        let group = text.parse().unwrap();
        let (mut sender, receiver) =
            (Sender::new(&mesh.hosts[0], source, group), Receiver::new(&lan, named, group));
        for (up, forwarder) in [(true, 2), (false, 1)] {
            ["S", "A"].iter().for_each(|name| mesh.set_link(mesh.link(name, "B"), up));
            eventually(&format!("router {forwarder} forwards {group}"), || {
                sender.assert_reaches(&[&receiver]);
                carrier(&routers[forwarder], group)["outgoing"].to_string().contains("lan")
            });
        }
    }
}

#[test]
fn without_bfd_the_standby_router_says_so_and_waits_for_the_hello_that_was_set() {
    let mesh = Mesh::of(TRIANGLE, None);
    let lan = mesh.share_lan(&["A", "B"]);
    let tap = Wire::open(&lan, "eth0", true);
    let routers = start_on_lan(&mesh, &["--hello-interval=1s"]);
    let mut sender = Sender::new(&mesh.hosts[0], host(0, false), group(false));
    let receiver = Receiver::new(&lan, Some(host(0, false)), group(false));
    sender.assert_reaches(&[&receiver]);
    routers[1].wait_for_warning("10.7.0.3 forwards multicast on lan, and without BFD", true);
    mesh.switch.sh("ip link set lan3 down");
    sender.assert_reaches(&[&receiver]);
    assert!(
        decode(&tap.drain(), "pim.type == 0", &["pim.holdtime"]).iter().all(|time| time == "4")
    );
}

#[test]
fn a_tree_is_open_while_its_secondary_delivers_nothing_or_only_a_part() {
    let mesh = Mesh::of(SQUARE, None);
    let routers = start(&mesh, &[]);
    let (leaf, (mut sender, _receiver)) =
        (&routers[mesh.find("R")], stream(&mesh, "S", "R", false));
    let assert_open = |sender: &mut Sender| {
        eventually("the tree is open", || {
            sender.send(100);
            trees(leaf)[0]["state"] == "open"
        });
        assert_has(
            &succeed(&mut leaf.command("status")),
            &["0 of 1 trees protected", "does not deliver what the primary does"],
        );
    };
    wait_for_both(leaf, &mut sender);
    mesh.set_link(mesh.link("S", "B"), false);
    assert_open(&mut sender);
    mesh.set_link(mesh.link("S", "B"), true);
    wait_for_both(leaf, &mut sender);

    // Every other packet is too large for the secondary's last link.
    mesh.routers[mesh.find("B")].sh("ip link set l4 mtu 1300");
    eventually("the tree is open", || {
        for number in 0..100 {
            sender.size = [1400, 4][number % 2];
            sender.send(1);
        }
        trees(leaf)[0]["state"] == "open"
    });
    wait_for_both(leaf, &mut sender);
    routers[mesh.find("B")].signal(Signal::TERM);
    eventually("no secondary is claimed", || trees(leaf)[0]["state"] == "open");
}

#[test]
fn a_silent_source_s_tree_is_not_protected_once_its_primary_has_failed() {
    let mesh = Mesh::of(SQUARE, None);
    let routers = start(&mesh, &[]);
    let (leaf, (mut sender, _receiver)) =
        (&routers[mesh.find("R")], stream(&mesh, "S", "R", false));
    wait_for_both(leaf, &mut sender);
    for (neighbor, state) in [("A", "repaired"), ("B", "open")] {
        mesh.set_link(mesh.link(neighbor, "R"), false);
        eventually(&format!("the tree is {state}"), || trees(leaf)[0]["state"] == state);
    }
}

#[test]
fn older_hosts_get_their_mapped_source_and_other_joins_are_explained_until_a_reload_serves_them() {
    let mesh = Mesh::of(r#"link = [{ ends = ["S", "R"] }]"#, None);
    mesh.hosts[1]
        .sysctl(&["ipv4/conf/eth0/force_igmp_version=2", "ipv6/conf/eth0/force_mld_version=1"]);
    let (tap, config) =
        (Wire::open(&mesh.hosts[1], "eth0", true), mesh.files.write("lfa.toml", ""));
    let routers =
        start(&mesh, &["--config", &config, "--passive=host", "--metrics=127.0.0.1:9586"]);
    let receivers = [false, true].map(|ipv6| Receiver::new(&mesh.hosts[1], None, group(ipv6)));
    let unserved = || routers[1].status()["multicast"]["unserved"].as_array().unwrap().len();
    eventually("both are listed", || unserved() == 2);
    assert_has(
        &succeed(&mut routers[1].command("status")),
        &["not served: 2", "*,232.1.1.1 on host", "--ssm-map", "passive"],
    );
    assert_has(&scrape(&mesh.routers[1], "127.0.0.1:9586"), &["lfa_multicast_unserved_joins 2"]);
    mesh.files.write("lfa.toml", r#"ssm_map = ["10.8.1.2,232.1.0.0/16", "fd08:1::2,ff3e::/32"]"#);
    succeed(&mut routers[1].command("reload"));
    for (ipv6, receiver) in [false, true].into_iter().zip(&receivers) {
        Sender::new(&mesh.hosts[0], host(0, ipv6), group(ipv6)).assert_reaches(&[receiver]);
    }
    assert_eq!((unserved(), decode(&tap.drain(), "pim", &[]).len()), (0, 0));
}

#[test]
fn an_assert_s_preference_is_that_of_the_route_s_protocol_unless_it_is_set() {
    for (igp, option, preference) in
        [("isis", None, 115), ("ospf", None, 110), ("ospf", Some("--assert-preference=7"), 7)]
    {
        let mesh = Mesh::of(&format!("igp = '{igp}'\n{TRIANGLE}"), None);
        let lan = mesh.share_lan(&["A", "B"]);
        let tap = Wire::open(&lan, "eth0", true);
        let options: Vec<_> = ["--join=10.8.1.2,232.1.1.1,lan"].into_iter().chain(option).collect();
        let _routers = start_on_lan(&mesh, &options);
        let receiver = Receiver::new(&lan, Some(host(0, false)), group(false));
        Sender::new(&mesh.hosts[0], host(0, false), group(false)).assert_reaches(&[&receiver]);
        let asserts = decode(&tap.drain(), "pim.type == 5", &["pim.metric_pref"]);
        assert!(
            !asserts.is_empty() && asserts.iter().all(|it| *it == preference.to_string()),
            "{asserts:?}"
        );
    }
}

#[test]
fn options_that_contradict_each_other_are_refused_with_the_cause() {
    for (options, cause) in [
        ("--bidir-rp=10.9.0.1", "--bidir-rp needs --multicast"),
        (
            "--multicast --rp=10.9.0.1 --bidir-rp=10.9.0.2",
            "224.0.0.0/4 has a --bidir-rp and another RP",
        ),
        ("--multicast --bidir-rp=10.9.0.1 --join=192.0.2.1,239.1.1.1,p0", "must be `*`"),
        ("--multicast --ssm-map=192.0.2.1", "192.0.2.1,232.1.0.0/16"),
        ("--multicast --ssm-map=192.0.2.1,ff3e::/32", "same family"),
        ("--multicast --hello-interval=0s", "at least 100ms"),
        ("--multicast --hello-holdtime=30s", "longer than --hello-interval"),
    ] {
        assert_has(
            &fail(lfa(&["run", "missing.toml", "--root=R"]).args(options.split(' ')), 2),
            &[cause],
        );
    }
}
