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

/// Case 48. The repair for router 2 must cross the dear link from 3, by the End.X that zebra has installed.
fn assert_delivers_from_frr_10(locator: &str) {
    let mut links = Network::ring(5);
    links[1].1 = 100;
    let network = srv6::network(&links, locator);
    (1..=5).for_each(|router| set_decapsulation(&network, router, true));
    let router = network.protect(1, &[&PATIENT[..], &["--repair=ti-lfa"]].concat());
    eventually("the repair has an End.X, and has been tried", || {
        let sids = &router.route("fd09::2")["primaries"][0]["backup"]["tunnel"]["sids"];
        eprintln!("{sids} {}", router.status()["warnings"]);
        sids[0].as_str().is_some_and(|sid| sid.starts_with("fc00:0:3:")) && sids[1] == "fd09::2"
    });
    router.wait_until_calm();
    assert_eq!(router.status()["warnings"], serde_json::json!([]));
    assert_repair_delivers(&network, &router, 5, &["10.9.0.2", "fd09::2"]);
}

#[test]
fn linux_delivers_a_repair_that_is_planned_from_frr_10_s_database() {
    in_guest_with(Kernel::Linux6_12, &[], || assert_delivers_from_frr_10(""));
}

#[test]
fn frr_10_usid() {
    in_guest_with(Kernel::Linux6_12, &[], || assert_delivers_from_frr_10("behavior usid"));
}
