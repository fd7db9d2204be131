//! Segment routing from FRR's database, as far as a kernel without MPLS or SRv6 routes takes it.

use lfa_tests::{
    eventually,
    export::assert_gives_the_live_plan,
    lfa::lfa,
    network::{Igp, Network, segment_routing},
    services::Release,
    srv6::{self, set_decapsulation},
};
use rustix::process::Signal;
use serde_json::json;

use crate::wait_for_routes;

/// Case 48.
#[test]
fn a_ring_of_frr_10_gets_srv6_repairs_while_the_far_router_takes_them() {
    let network = srv6::network(&Network::ring(5), "");
    let router = network.protect(1, &["--repair=ti-lfa", "--hold-down=9m", "--stale-after=9m"]);
    router.wait_for_warning("no SRv6 repair ends at r", true);
    router.wait_for_warning("ti-lfa yields no tunnelled repair", true);
    wait_for_routes(&router, "l1>-");
    (2..=5).for_each(|far| set_decapsulation(&network, far, true));
    router.wait_for_warning("no SRv6 repair ends at r", false);
    router.wait_until_calm();
    wait_for_routes(&router, "l1>l5");
    let backup = &router.route("10.9.0.2")["primaries"][0]["backup"];
    assert_eq!(
        (&backup["method"], &backup["tunnel"]["sids"]),
        (&json!("ti-lfa"), &json!(["fd09::3", "fd09::3"]))
    );
    assert_gives_the_live_plan(
        lfa(&["export"]).args(network.options(1)),
        &router,
        &["--repair=ti-lfa"],
    );

    (1..=5).for_each(|router| network.signal(router, "isisd", Signal::STOP));
    network.signal(1, "zebra", Signal::STOP);
    for (at, via) in [(2, "2::3"), (3, "3::4")] {
        let v4 = via.replace("::", ".");
        network.router(at).sh(&format!(
            "ip route add 10.0.0.0/25 via 10.1.{v4}; ip route add fd00::/65 via fd01:{via}"
        ));
    }
    network.router(2).sh("ip link set l1 down");
    network.host.sh("ping -c 1 -w 30 10.9.0.2; ping -c 1 -w 30 fd09::2");
    assert!(router.packets("backup") >= 2);
}

#[test]
fn without_any_sids_status_says_why_ti_lfa_yields_nothing() {
    let mut network = Network::new(Igp::Isis, &Network::ring(5));
    network.start(
        |router, daemon| if (router, daemon) == (1, "isisd") { "segment-routing on" } else { "" },
    );
    let router = network.protect(1, &["--repair=ti-lfa", "--encapsulation=mpls"]);
    router.wait_for_warning("ti-lfa yields no tunnelled repair; of the routes that are open: its repair needs a label or SID", true);
}

/// Router 2 is the designated router of the dear LAN.
#[test]
fn frr_10_s_ospf_gives_the_label_for_a_step_across_a_lan() {
    let mut network =
        Network::new(Igp::FrrOspf, &[(&[1, 2], 10, 0), (&[1, 3], 10, 0), (&[2, 3, 4], 100, 0)]);
    network.services.release = Release::Trixie;
    for router in 1..=4 {
        let priority = format!("interface l3\nip ospf priority {}\n", u8::from(router == 2));
        network.start_daemon(router, "zebra", "");
        network.start_edited(router, "ospfd", &segment_routing(router, "ospfd"), |config| {
            config + if router == 1 { "" } else { &priority }
        });
    }
    let router = network.protect(1, &["--repair=ti-lfa"]);
    eventually("the repair has a label from the local block", || {
        let label =
            router.route("10.9.0.2")["primaries"][0]["backup"]["tunnel"]["labels"][0].as_u64();
        label.is_some_and(|label| (15_000..16_000).contains(&label))
    });
}
