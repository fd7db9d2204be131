//! Linux's MPLS must deliver the repairs that are made of FRR's labels.

use lfa_tests::{
    bgp::{Peer, Probe, Speaker},
    eventually,
    export::assert_gives_the_live_plan,
    guest::in_guest,
    lfa::{Router, lfa},
    network::{Igp, Link, Network, segment_routing},
    services::Release,
};
use rustix::process::Signal;

use crate::{PATIENT, assert_repair_delivers};

/// A ring in which router 1 has no plain alternate to router 2.
fn ring(igp: Igp, link: usize, metric: u32) -> Network {
    let mut links = Network::ring(5);
    links[link - 1].1 = metric;
    with_mpls(igp, &links)
}

fn with_mpls(igp: Igp, links: &[Link]) -> Network {
    let network = Network::new(igp, links);
    for (link, &(ends, ..)) in (1..).zip(links) {
        for &end in ends {
            network.router(end).sysctl(&[
                "mpls/platform_labels=100000",
                &format!("mpls/conf/l{link}/input=1"),
                "mpls/conf/lo/input=1",
            ]);
        }
    }
    network
}

/// Waits until the repair for router 2 has these segments and so many labels.
fn protect(network: &Network, repair: &str, segments: &str, labels: usize) -> Router {
    let router = network.protect(1, &[&PATIENT[..], &[repair]].concat());
    eventually("the repair has its labels", || {
        let backup = &router.route("10.9.0.2")["primaries"][0]["backup"];
        backup["segments"].to_string().contains(segments)
            && backup["tunnel"]["labels"].as_array().is_some_and(|found| found.len() == labels)
    });
    router.wait_until_calm();
    let mut export = lfa(&["export", "--instance", network.daemons()[1]]);
    assert_gives_the_live_plan(export.args(network.options(1)), &router, &[repair]);
    router
}

fn assert_delivers_a_ti_lfa(igp: Igp) {
    // FRR 8.4 fails to print OSPF's adjacency SIDs.
    let has_adjacencies = igp == Igp::Isis || Release::default() == Release::Trixie;
    let (link, metric, segment, labels) =
        if has_adjacencies { (2, 100, "from", 2) } else { (3, 30, "10.9.0.3", 3) };
    let mut network = ring(igp, link, metric);
    for router in 1..=5 {
        for daemon in &network.daemons()[..2] {
            network.start_daemon(router, daemon, &segment_routing(router, daemon));
        }
    }
    let router = protect(&network, "--repair=ti-lfa", segment, labels);
    assert_repair_delivers(&network, &router, 5, &["10.9.0.2"]);
}

#[test]
fn linux_delivers_a_ti_lfa_made_of_the_labels_that_frr_advertises_in_isis_or_ospf() {
    in_guest(|| [Igp::Isis, Igp::FrrOspf].into_iter().for_each(assert_delivers_a_ti_lfa));
}

/// The exit is 4. Neither 2, which leads there, nor the alternate 3 knows the prefix.
#[test]
fn linux_delivers_a_repair_of_frr_s_bgp_route_through_a_core_that_runs_no_bgp() {
    in_guest(|| {
        let mut network = with_mpls(
            Igp::Isis,
            &[(&[1, 2], 10, 0), (&[2, 4], 10, 0), (&[1, 3], 10, 0), (&[3, 4], 15, 0)],
        );
        network.start(segment_routing);
        for (router, peer, prefixes) in [(1, 4, vec![]), (4, 1, vec!["198.18.1.0/24"])] {
            let speaker = Speaker { prefixes, ..Speaker::home(&[Peer::internal(peer, None)]) };
            network.start_daemon(router, "bgpd", &speaker.frr(router));
        }
        let (probe, address) = (Probe::new(&network, &[4]), "198.18.1.1");
        let router = network.protect(1, &["--hold-down=9m", "--stale-after=9m"]);
        eventually("the repair has the exit's label", || {
            router.route(address)["primaries"][0]["backup"]["tunnel"]["labels"][0] == 23004
        });
        router.wait_until_calm();
        probe.wait_for(&[address], 4);
        (1..=4).for_each(|router| network.signal(router, "isisd", Signal::STOP));
        network.signal(1, "zebra", Signal::STOP);
        network.router(2).sh("ip link set l1 down; ip link set l2 down");
        probe.wait_for(&[address], 4);
        assert!(router.packets("backup") > 0);
    });
}

/// Case 45. The PQ nodes are 4 and 3, and the only targeted session is with the farther.
#[test]
fn linux_delivers_a_remote_lfa_made_of_ldpd_s_labels() {
    in_guest(|| {
        let mut network = ring(Igp::Isis, 2, 10);
        network.start(|_, _| "");
        for router in 1..=5 {
            let targeted = if router == 1 { "neighbor 10.9.0.3 targeted\n" } else { "" };
            let config = format!(
                "mpls ldp\nrouter-id 10.9.0.{router}\naddress-family ipv4\ndiscovery transport-address 10.9.0.{router}
                 discovery targeted-hello accept\n{targeted}interface l{router}\nexit\ninterface l{}\nexit\n",
                (router + 3) % 5 + 1
            );
            network.start_daemon(router, "ldpd", &config);
        }
        let router = protect(&network, "--repair=remote-lfa", "r3", 2);
        assert!(router.route("10.9.0.2")["primaries"][0]["backup"]["caveats"].is_null());
        assert_repair_delivers(&network, &router, 5, &["10.9.0.2"]);
    });
}
