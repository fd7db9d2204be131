//! One odd router or daemon costs only the routes that depend on it.

use lfa_tests::{
    export::assert_gives_the_live_plan,
    lfa::lfa,
    network::{Igp, Network},
};
use rustix::process::Signal;
use serde_json::json;

use crate::{KITE, wait_for_routes};

/// Case 46. The old LSP stays in the database until it has aged out.
#[test]
fn a_router_with_a_new_system_id_and_its_old_hostname_costs_nothing() {
    let mut network = Network::new(Igp::Isis, &[&KITE[..], &[(&[2, 5], 10, 0)]].concat());
    network.start(|_, _| "");
    let router = network.protect(1, &["--stale-after=1s"]);
    router.wait_for_route("10.9.0.5", "l1>l2");
    network.signal(5, "isisd", Signal::KILL);
    network.start_edited(5, "isisd", "", |config| config.replace("0000.0005.00", "0000.0055.00"));
    lfa_tests::eventually("both are in the database", || {
        network.vtysh(1, &["show isis database"]).matches("r5.00-00").count() == 2
    });
    router.wait_until_calm();
    wait_for_routes(&router, "l1>l2");
    router.wait_for_route("10.9.0.5", "l1>l2");
    assert_eq!(router.status()["warnings"], json!([]));
}

#[test]
fn routers_that_all_have_one_hostname_are_told_apart_in_both_levels_and_on_a_lan() {
    let links = [&KITE[..], &[(&[1, 5, 6], 10, 1), (&[5, 6], 5, 1), (&[1, 6], 30, 1)]].concat();
    let mut network = Network::new(Igp::Isis, &links);
    network.start_each(|router, config| {
        config.replace(&format!("hostname r{router}"), "hostname debian")
    });
    let router = network.protect(1, &[]);
    wait_for_routes(&router, "l1>l2");
    router.wait_for_route("10.9.0.5", "l6>l8");
    router.wait_until_calm();
    assert_eq!(router.status()["warnings"], json!([]));
    assert_gives_the_live_plan(lfa(&["export"]).args(network.options(1)), &router, &[]);
}

#[test]
fn a_link_of_metric_zero_costs_only_the_backups_that_may_pass_its_router() {
    let mut network = Network::new(Igp::Isis, &KITE);
    network.start_each(|router, config| {
        config + if router == 3 { "interface l3\nisis metric 0\n" } else { "" }
    });
    network.vtysh(1, &["configure", "interface l2", "isis metric 20"]);
    let router = network.protect(1, &[]);
    router.wait_for_warning("0000.0000.0003 has a link of metric 0", true);
    wait_for_routes(&router, "l1>l4");
}

#[test]
fn a_silent_ldpd_or_ospfd_does_not_keep_isis_from_being_followed() {
    let mut network = Network::new(Igp::Isis, &KITE);
    network.start(|_, _| "");
    // A daemon that hangs still has its socket, on which the kernel takes connections.
    let _silent = ["ldpd", "ospfd"].map(|daemon| {
        std::os::unix::net::UnixListener::bind(format!("{}/{daemon}.vty", network.socket(1)))
            .unwrap()
    });
    let router = network.protect(1, &["--stale-after=1s"]);
    router.wait_for_warning("LDP's labels cannot be read", true);
    router.wait_for_warning("ospfd: the daemon does not answer", true);
    wait_for_routes(&router, "l1>l2");
    network.vtysh(3, &["configure", "interface l3", "isis metric 100"]);
    wait_for_routes(&router, "l1>l4");
}
