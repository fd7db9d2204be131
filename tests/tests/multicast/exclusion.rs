//! Receivers that exclude a source. A host filters for its own sockets, so the tests watch its link.

use std::net::IpAddr;

use lfa_tests::{
    eventually,
    mesh::{Mesh, host},
    namespace::Namespace,
    streams::{Receiver, Sender},
    wire::Wire,
};
use serde_json::json;

use crate::{any_source_groups, trees};

/// The RP is P. The hosts of S and P send, and R has the LAN of receivers.
const LINE: &str = r#"link = [{ ends = ["S", "P"] }, { ends = ["P", "R"] }]"#;

/// Adds a second host to the LAN of `Mesh::share_lan`.
fn second_host(mesh: &Mesh) -> Namespace {
    let other = Namespace::default();
    mesh.switch.sh(&format!(
        "ip link add lan98 master shared up type veth peer name eth0 netns {}",
        other.name
    ));
    other.sh("ip address add 10.7.0.98/24 dev eth0; ip link set eth0 up");
    other
}

fn is_from(frame: &[u8], source: IpAddr, group: IpAddr) -> bool {
    let (at, addresses) = match (source, group) {
        (IpAddr::V4(a), IpAddr::V4(b)) => (26, [a.octets(), b.octets()].concat()),
        (IpAddr::V6(a), IpAddr::V6(b)) => (22, [a.octets(), b.octets()].concat()),
        _ => unreachable!(),
    };
    frame.get(at..).is_some_and(|rest| rest.starts_with(&addresses))
}

fn assert_the_lan_gets_only_the_sources_that_some_host_wants(options: &[&str], is_pruned: bool) {
    let mesh = Mesh::of(LINE, None);
    let (first, second) = (mesh.share_lan(&["R"]), second_host(&mesh));
    let routers = mesh.start(|name| {
        let own = (name == "R").then_some("--interface=lan");
        ["--multicast"].iter().chain(options).copied().chain(own).map(String::from).collect()
    });
    let (tap, groups) = (Wire::open(&first, "eth0", true), any_source_groups());
    let source = |at: usize, group: IpAddr| host(at, group.is_ipv6());
    let streams: Vec<_> = [0, 1].into_iter().flat_map(|at| groups.map(|it| (at, it))).collect();
    let mut senders: Vec<_> = (streams.iter())
        .map(|&(at, group)| Sender::new(&mesh.hosts[at], source(at, group), group))
        .collect();
    // Of ten packets of each stream, how many reach the LAN.
    let mut counts = || -> Vec<usize> {
        tap.drain();
        senders.iter_mut().for_each(|sender| drop(sender.send(10)));
        let frames = tap.drain();
        let count = |&(at, group): &(usize, IpAddr)| {
            frames.iter().filter(|frame| is_from(frame, source(at, group), group)).count()
        };
        streams.iter().map(count).collect()
    };
    let mut wait_for =
        |what: &str, [s, p]: [usize; 2]| eventually(what, || counts() == [s, s, p, p]);
    let set_excluded = |receivers: &[Receiver; 2], is_excluded: bool| {
        for (receiver, group) in receivers.iter().zip(groups) {
            receiver.set_excluded(source(0, group), is_excluded);
        }
    };

    let choosy = groups.map(|group| Receiver::new(&first, None, group));
    wait_for("both sources arrive", [10, 10]);
    set_excluded(&choosy, true);
    wait_for("the excluded source stops", [0, 10]);
    if is_pruned {
        eventually("the RP keeps the excluded source from the last hop", || {
            let all = trees(&routers[1]);
            let is_stopped = |group: &IpAddr| {
                let tree = all.iter().find(|tree| tree["source"] == json!(source(0, *group)));
                tree.is_some_and(|tree| tree["outgoing"] == json!([]))
            };
            groups.iter().all(is_stopped)
        });
    }

    let others = groups.map(|group| Receiver::new(&second, None, group));
    wait_for("a second host gets the source that the first excludes", [10, 10]);
    drop(others);
    wait_for("the source stops when the second host leaves", [0, 10]);
    set_excluded(&choosy, false);
    wait_for("the source is allowed again", [10, 10]);

    let _named = groups.map(|group| Receiver::new(&second, Some(source(0, group)), group));
    drop(choosy);
    wait_for("only the source that is named arrives", [10, 0]);
}

#[test]
fn an_excluded_source_stays_off_a_lan_on_source_trees() {
    assert_the_lan_gets_only_the_sources_that_some_host_wants(
        &["--rp=10.9.0.2", "--rp=fd09::2"],
        true,
    );
}

#[test]
fn an_excluded_source_stays_off_a_lan_on_a_shared_tree() {
    assert_the_lan_gets_only_the_sources_that_some_host_wants(
        &["--rp=10.9.0.2", "--rp=fd09::2", "--shared-tree-only"],
        true,
    );
}

#[test]
fn an_excluded_source_stays_off_a_lan_on_a_bidirectional_tree() {
    assert_the_lan_gets_only_the_sources_that_some_host_wants(
        &["--bidir-rp=10.9.0.2", "--bidir-rp=fd09::2"],
        false,
    );
}
