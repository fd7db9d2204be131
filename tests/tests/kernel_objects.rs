//! The rules, routes and chains that repair the kernel's path: when they go, and what they clash with.

use lfa_tests::{
    STATEFUL_FIREWALL, eventually,
    frames::Packet,
    kernel_path::{STATIC_ROUTES, add_large_table, cut, cut_unnoticed, own_port, rig},
    lfa::binary,
    namespace::succeed,
    rig::{Rig, V4, V6},
};
use rustix::process::Signal;

fn traces(rig: &Rig) -> String {
    rig.router.sh("ip rule; ip -6 rule; ip route show table all proto 176; ip -6 route show table all proto 176; nft list ruleset")
}

#[test]
fn nothing_steers_past_the_lease_and_detach_removes_all_after_a_crash() {
    let rig = rig(STATEFUL_FIREWALL);
    rig.router.sh(STATIC_ROUTES);
    let choices = || {
        rig.router.sh(&format!("ip route get {V4}; ip route get {V6}; ip route get {V4} from 10.0.0.2 iif p0; ip route get 198.18.0.1 2>&1 || true"))
    };
    let (bare, chosen) = (traces(&rig), choices());
    let mut router = rig.start_with_backups(&["--lease=2s"]);
    assert_eq!(choices(), chosen);
    cut(&rig, &router);
    let is_repaired = || own_port(&rig, V4) == Some(2) && !rig.is_blocked(&Packet::to(V6));
    eventually("it is repaired", is_repaired);

    router.signal(Signal::STOP);
    eventually("a stall ends it", || traces(&rig) == bare);
    assert!(rig.is_blocked(&Packet::to(V4)));
    router.signal(Signal::CONT);
    eventually("it is repaired again", is_repaired);

    router.kill();
    assert!(is_repaired());
    eventually("a crash ends it", || traces(&rig) == bare);
    assert!(rig.is_blocked(&Packet::to(V4)) && own_port(&rig, V6).is_none());

    router.replace(rig.backups_command(&router.files, &[]));
    router.replace(rig.backups_command(&router.files, &["--route-tables=1000"]));
    assert!(
        is_repaired()
            && traces(&rig).lines().filter(|line| line.contains("table inet lfa")).count() == 1
    );
    assert_eq!(rig.router.tcx_programs("p0"), 1);
    router.kill();
    succeed(rig.router.command(binary()).args(["detach", "--state", &router.files.path("state")]));
    assert_eq!((traces(&rig), rig.router.tcx_programs("p0")), (bare, 0));
}

#[test]
fn a_clash_is_reported_steers_nothing_and_ends_with_the_option_that_it_names() {
    for (script, option, is_open) in [
        ("ip rule add fwmark 0x1000000/0x1000000 table 7", "--mark-mask=0xf00", false),
        (
            "nft 'table ip m { chain c { type filter hook prerouting priority 0; meta mark set 0x7f000000; }; }'",
            "--mark-mask=0xf00",
            false,
        ),
        ("ip xfrm policy add dst 10.7.0.0/24 dir out mark 0x40000000", "--mark-mask=0xf00", false),
        ("ip route add default via 10.0.3.2 table 1000", "--route-tables=2000", true),
        ("ip rule add from 10.7.0.0/24 table 1003", "--route-tables=2000", true),
        ("ip rule add pref 100 from 10.0.0.0/24 table main", "--rule-priority=50", true),
    ] {
        let rig = rig(STATEFUL_FIREWALL);
        rig.router.sh(STATIC_ROUTES);
        let (name, _) = option.split_once('=').unwrap();
        let mut router = rig.start_with_backups(&["--route-tables=1000"]);
        rig.router.sh(script);
        eventually(script, || router.status()["warnings"].to_string().contains(name));
        assert_eq!(router.route(V4)["primaries"][0]["backup"].is_null(), is_open, "{script}");
        let text = succeed(&mut router.command("status"));
        assert!(!text.contains("from the first packet"), "{text}");
        assert_eq!(text.contains("not all repaired"), is_open, "{text}");
        eventually("only the operator's routes are in the operator's tables", || {
            !is_open || name != "--route-tables" || !traces(&rig).contains("proto 176")
        });
        eventually("traffic keeps its way", || rig.route(&Packet::to(V4)) == 1);

        router.replace(rig.backups_command(&router.files, &[option]));
        assert!(!router.status()["warnings"].to_string().contains(name), "{script}");
        cut_unnoticed(&rig, &router);
        assert_eq!(rig.route(&Packet::to(V4)), 2, "{script}");
    }
}

#[test]
fn a_large_table_with_too_few_marks_is_open() {
    let rig = rig(STATEFUL_FIREWALL);
    rig.route_by_objects();
    add_large_table(&rig);
    let status = rig.start_with_backups(&["--mark-mask=0x100"]).status();
    assert_eq!(status["prefixes"]["protected"], 0);
    assert!(status["open_reasons"].to_string().contains("widen --mark-mask"), "{status}");
}

#[test]
fn a_route_that_the_kernel_refuses_leaves_no_rule_and_no_claim_until_it_is_taken() {
    let rig = rig(STATEFUL_FIREWALL);
    rig.router.sh(STATIC_ROUTES);
    rig.router.sh("ip neighbour add 10.0.2.2 lladdr 02:00:00:00:02:02 dev p2");
    let router = rig.start_with_backups(&[]);
    // No address of its own can be a router's gateway.
    rig.router.sh("ip address add 10.0.2.2/32 dev p2; ip route flush table all proto 176");
    let claim = || router.route(V4)["primaries"][0]["unprotected"].to_string();
    eventually("the route is open", || claim().contains("refuses a route"));
    assert!(!rig.router.sh("ip rule; ip -6 rule").contains("proto 176"));
    rig.router.sh("ip address delete 10.0.2.2/32 dev p2");
    eventually("it is protected again", || claim() == "null");
    assert!(rig.router.sh("ip rule").contains("proto 176"));
}
