//! Linux's SRv6 must deliver `lfa`'s repairs.

use lfa_tests::{
    eventually,
    guest::{Kernel, in_guest, in_guest_with},
    lfa::{Files, Router},
    mesh::{self, Mesh},
    network::Network,
    srv6::{self, set_decapsulation},
};

use crate::{PATIENT, assert_delivered, assert_repair_delivers};

#[test]
fn linux_delivers_a_repair_in_srv6() {
    in_guest(|| {
        let mesh = Mesh::of(
            r#"link = [
                { ends = ["S", "D"] }, { ends = ["S", "N"] }, { ends = ["N", "P"] },
                { ends = ["P", "D"], metric = 100, adjacency = [{ from = "P", to = "D", end_x = "fc00:f::e" }] },
            ]
            router = [{ name = "S", end = "fc00:5::1" }, { name = "P", end = "fc00:f::1" }, { name = "D", decap = "fc00:d::6", decap_ipv4 = "fc00:d::4" }]"#,
            None,
        );
        let [s, d, n, p] = ["S", "D", "N", "P"].map(|name| mesh.find(name));
        mesh.routers[n].sh("ip route add fc00:f::/32 via fd01:3::4");
        mesh.routers[p]
            .sh("ip route add fc00:f::e encap seg6local action End.X nh6 fd01:4::2 dev l4");
        mesh.routers[d]
            .sh("ip route add fc00:d::6 encap seg6local action End.DT6 table main dev l4
            ip route add fc00:d::4 encap seg6local action End.DX4 nh4 0.0.0.0 dev l4");
        let mut command = mesh.run_command(s);
        command.arg("--repair=ti-lfa");
        let router = Router::start(command, Files::default());
        mesh.set_link(0, false);
        router.wait_for("D", false);
        for ipv6 in [false, true] {
            assert_delivered(&mesh.hosts[s], &mesh.hosts[d], mesh::host(d, ipv6));
        }
        assert!(router.packets("backup") >= 2);
    });
}

/// Case 48, on a ring of five with one link of another metric.
fn ring(link: usize, metric: u32, locator: &str) -> (Network, Router) {
    let mut links = Network::ring(5);
    links[link - 1].1 = metric;
    let network = srv6::network(&links, locator);
    (1..=5).for_each(|router| set_decapsulation(&network, router, true));
    let router = network.protect(1, &[&PATIENT[..], &["--repair=ti-lfa"]].concat());
    (network, router)
}

fn assert_delivers_by(network: &Network, router: &Router, sids: [&str; 2]) {
    let has_them = || {
        router.route("fd09::2")["primaries"][0]["backup"]["tunnel"]["sids"]
            == serde_json::json!(sids)
    };
    eventually("the repair has its SIDs", has_them);
    router.wait_until_calm();
    assert!(has_them());
    assert_repair_delivers(network, router, 5, &["10.9.0.2", "fd09::2"]);
}

#[test]
fn linux_delivers_a_repair_by_the_end_or_un_that_frr_10_has_installed() {
    in_guest_with(Kernel::Linux6_12, &[], || {
        for locator in ["", "behavior usid"] {
            let (network, router) = ring(3, 30, locator);
            assert_delivers_by(&network, &router, ["fc00:0:4::", "fd09::3"]);
        }
    });
}

/// FRR gives an End.X a link-local next hop, which Linux looks for on the link that the packet came by.
#[test]
fn an_end_x_of_frr_10_is_used_only_once_linux_follows_it() {
    in_guest_with(Kernel::Linux6_12, &[], || {
        let (network, router) = ring(2, 100, "");
        router.wait_for_warning("no SRv6 repair uses fc00:0:3:", true);
        router.wait_for_route("fd09::2", "l1>-");
        let installed =
            network.router(3).sh("ip -6 route show dev l2 | grep -o '^fc00:0:3:[1-9]::'");
        let sid = installed.trim();
        network.router(3).sh(&format!(
            "ip route add {sid} encap seg6local action End.X nh6 fd01:2::2 dev l2 metric 1"
        ));
        assert_delivers_by(&network, &router, [sid, "fd09::2"]);
    });
}
