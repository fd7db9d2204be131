//! Nothing that the operator set up is bypassed in silence.

use lfa_tests::{
    assert_has, eventually,
    frames::Packet,
    namespace::succeed,
    rig::{Rig, V4, V6},
};

const DROP_PORT: &str = "nft 'add table inet wall; add chain inet wall transit { type filter hook forward priority 0; }; \
                         add rule inet wall transit udp dport 5000 drop'";

fn on_device(family: &str, hook: &str, device: &str) -> String {
    format!(
        "nft 'add table {family} edge; add chain {family} edge c {{ type filter hook {hook} device {device} priority 0; }}
         add rule {family} edge c udp dport 5000 drop'"
    )
}

#[test]
fn each_obstacle_takes_effect_is_named_and_is_forgotten_when_it_goes() {
    let obstacles = [
        (
            V4,
            "forwarding is switched off",
            "echo 0 > /proc/sys/net/ipv4/ip_forward",
            "echo 1 > /proc/sys/net/ipv4/ip_forward",
        ),
        (
            V6,
            "forwarding is switched off",
            "echo 0 > /proc/sys/net/ipv6/conf/all/forwarding",
            "echo 1 > /proc/sys/net/ipv6/conf/all/forwarding",
        ),
        (V4, "wall", DROP_PORT, "nft flush ruleset"),
        (V6, "wall", DROP_PORT, "nft flush ruleset"),
        (V4, "policy rule", "ip rule add from 10.0.0.2 blackhole", "ip rule delete from 10.0.0.2"),
        (
            V6,
            "policy rule",
            "ip -6 rule add from fd00::2 blackhole",
            "ip -6 rule delete from fd00::2",
        ),
        (
            V4,
            "IPsec",
            "ip xfrm policy add dst 192.0.2.0/24 dir fwd action block",
            "ip xfrm policy flush",
        ),
        (
            V4,
            "qdisc",
            "tc qdisc add dev p1 root tbf rate 1kbit burst 10 limit 10",
            "tc qdisc delete dev p1 root",
        ),
        (V4, "no room", "tc qdisc add dev p1 root pfifo limit 0", "tc qdisc delete dev p1 root"),
        (
            V4,
            "qdisc",
            "tc qdisc add dev p0 ingress_block 7 ingress
             tc filter add block 7 protocol ip bpf da bytecode '1,6 0 0 2'",
            "tc qdisc delete dev p0 ingress",
        ),
        (
            V4,
            "default IPsec",
            "ip xfrm policy setdefault fwd block",
            "ip xfrm policy setdefault fwd accept",
        ),
        (
            V6,
            "default IPsec",
            "ip xfrm policy setdefault out block",
            "ip xfrm policy setdefault out accept",
        ),
        (V4, "edge", &on_device("netdev", "ingress", "p0"), "nft flush ruleset"),
        (V6, "edge", &on_device("inet", "ingress", "p0"), "nft flush ruleset"),
        (V4, "edge", &on_device("netdev", "egress", "p1"), "nft flush ruleset"),
    ];
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&[]);
    for (destination, reason, set_up, remove) in obstacles {
        rig.router.sh(set_up);
        router.wait_for_reason(reason, true);
        assert!(rig.is_blocked(&Packet::to(destination)), "{set_up}");
        rig.router.sh(remove);
        router.wait_for_reason(reason, false);
        router.wait_for("N1", true);
        rig.wait_for_path(0, 1, Some((&router, "primary")));
    }
}

#[test]
fn a_legacy_table_is_named_and_takes_effect() {
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&[]);
    for (destination, family, script) in [
        (V4, "IPv4", "iptables-legacy -A FORWARD -p udp --dport 5000 -j DROP"),
        (V6, "IPv6", "ip6tables-legacy -P FORWARD DROP"),
    ] {
        rig.router.sh(script);
        assert!(rig.is_blocked(&Packet::to(destination)), "{script}");
        router.wait_for_reason(&format!("{family}: the legacy iptables firewall"), true);
    }
}

#[test]
fn behind_a_firewall_the_kernel_forwards_and_repairs_what_it_allows() {
    let rig = Rig::new(&[10, 20]);
    rig.router.sh(DROP_PORT);
    let router = rig.start(&[]);
    let allowed = || Packet { ports: (4000, 6000), ..Packet::to(V4) };
    assert!(rig.is_blocked(&Packet::to(V4)));
    assert_eq!(rig.route(&allowed()), 1);
    rig.cut(1);
    router.wait_for("N1", false);
    eventually("the kernel takes the backup", || !rig.is_blocked(&allowed()));
    assert_eq!(rig.route(&allowed()), 2);
    assert_eq!(router.packets("primary") + router.packets("backup"), 0);
}

#[test]
fn nat_is_applied() {
    let rig = Rig::new(&[10, 20]);
    rig.router.sh("nft 'add table ip hide; add chain ip hide out { type nat hook postrouting priority 100; }; add rule ip hide out masquerade'");
    let _router = rig.start(&[]);
    let packet = Packet::to(V4);
    let translated = Packet { source: "10.0.1.1".parse().unwrap(), ..packet.clone() };
    assert_eq!(rig.exchange(&packet.arriving(0), packet.marker()), (1, translated.leaving(1)));
}

#[test]
fn a_firewall_for_the_router_itself_costs_nothing_and_a_bypass_is_explicit() {
    let rig = Rig::new(&[10, 20]);
    rig.router.sh("nft 'add table inet own; add chain inet own in { type filter hook input priority 0; }; add rule inet own in tcp dport 22 drop'");
    for options in [&[][..], &["--bypass-firewall"]] {
        let router = rig.start(options);
        assert_eq!(rig.route(&Packet::to(V4)), 1);
        assert_eq!(router.packets("primary"), 1);
        router.command("detach").output().unwrap();
        rig.router.sh(DROP_PORT);
    }
}

#[test]
fn the_reverse_path_filter_is_honoured_in_xdp() {
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&[]);
    let from = |source: &str| Packet { source: source.parse().unwrap(), ..Packet::to(V4) };
    for (mode, wrong_port_passes) in [(1, false), (2, true)] {
        rig.router.sysctl(&[&format!("ipv4/conf/p0/rp_filter={mode}")]);
        router.wait_for_reason("rp_filter", true);
        assert!(rig.is_blocked(&from("198.18.0.1")));
        assert_eq!(rig.is_blocked(&from("10.0.2.2")), !wrong_port_passes);
        let before = router.packets("primary");
        assert_eq!(rig.route(&from("10.0.0.2")), 1);
        assert_eq!(router.packets("primary"), before + 1);
    }
}

#[test]
fn a_veth_peer_without_gro_gets_its_packets_and_status_names_the_cause() {
    let rig = Rig::new(&[10, 20]);
    rig.peers[1].sh("ethtool -K eth0 gro off");
    let router = rig.start(&[]);
    assert_eq!(rig.route(&Packet::to(V4)), 1);
    assert_eq!(router.packets("egress_unsupported"), 1);
    assert_has(&router.status()["kernel_path"].to_string(), &["p1", "ethtool -K PEER gro on"]);

    rig.peers[1].sh("ethtool -K eth0 gro on");
    router.wait_for_reason("GRO", false);
    assert_eq!(rig.route(&Packet::to(V4)), 1);
    assert_eq!(router.packets("primary"), 1);
}

#[test]
fn a_driver_without_native_xdp_gets_generic_mode_and_a_warning() {
    let rig = Rig::new(&[10, 20]);
    rig.router.sh("ip link add tap link p0 type macvlan; ip link set tap up");
    let router = rig.start(&["--interface", "tap"]);
    assert_has(&router.status()["warnings"].to_string(), &["tap uses generic XDP"]);
    assert_has(&router.files.read("log"), &["WARN", "tap uses generic XDP"]);
}

#[test]
fn what_cannot_touch_a_forwarded_packet_leaves_it_in_xdp() {
    let chain = |hook: &str, rules: &str| {
        format!(
            "nft 'table inet t {{ chain quiet {{ tcp dport 1 accept; }}; chain c {{ type filter hook {hook} priority 0; {rules}; }}; }}'"
        )
    };
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&[]);
    for (script, is_fast) in [
        (chain("forward", "tcp dport { 22, 80 } accept; jump quiet"), true),
        (chain("forward", "iifname p2 drop; oifname \"docker*\" drop"), true),
        (chain("forward", "meta nfproto ipv6 drop"), true),
        (chain("prerouting", "fib daddr type local tcp dport 22 drop; iif lo counter"), true),
        (chain("forward", "iifname { p2, lo } drop; iifname p0 accept; counter"), true),
        (chain("forward", "iifname != { p2, lo } tcp dport 1 drop"), false),
        (chain("forward", "tcp dport { 22 counter, 80 } accept"), false),
        (chain("forward", "iifgroup 7 drop"), false),
        (chain("input", "ct state invalid drop"), false),
        (chain("forward", "iifname != p2 tcp dport 1 drop"), false),
        (chain("forward", "counter iifname p2"), false),
        (chain("forward", "oifname \"p*\" tcp dport 1 drop"), false),
        (chain("forward", "iifname p2 ct state new drop"), false),
        (chain("forward", "policy drop; accept"), true),
        (chain("forward", "policy drop; udp dport 5000 accept"), false),
        (chain("forward", "tcp dport vmap { 1 : drop }"), false),
        ("ip rule add pref 9 fwmark 7 table 7".to_owned(), true),
        (
            "ip rule add pref 9 oif p1 table 7; ip rule add pref 9 uidrange 100-200 table 7"
                .to_owned(),
            true,
        ),
        (
            "ip rule add pref 9 from 10.0.1.1 table 7; ip rule add pref 9 iif p2 table 7"
                .to_owned(),
            true,
        ),
        ("ip rule add pref 9 not fwmark 7 table 7".to_owned(), false),
        ("ip rule add pref 9 from 10.0.1.0/24 table 7".to_owned(), false),
    ] {
        rig.router.sh(&format!(
            "nft delete table inet t || true; while ip rule delete pref 9; do :; done; {script}"
        ));
        // A reload waits for a survey. Connection tracking ends some time after its last rule.
        succeed(&mut router.command("reload"));
        router.wait_for_reason("connection tracking", script.contains("ct state"));
        let before = router.packets("primary");
        assert_eq!(rig.route(&Packet::to(V4)), 1);
        assert_eq!(router.packets("primary") > before, is_fast, "{script}");
    }
}
