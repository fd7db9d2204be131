use std::sync::Arc;

use libc::{
    NF_INET_FORWARD, NF_INET_POST_ROUTING, NF_INET_PRE_ROUTING, NFT_META_IIFNAME, NFT_META_MARK,
    NFT_META_OIFNAME, NFT_META_PRIORITY,
};

use super::*;
use crate::kernel::{
    filters::{
        Hook, Qdisc,
        nftables::{
            Base, Chain,
            Expression::{self, *},
            Extension as Xt, Register, Table,
            Verdict::{Accept, Drop, Goto, Jump, Return},
        },
    },
    rules::{Action, Rule},
    system::Settings,
};

const R: Register = Register(0);
const PORTS: [&str; 3] = ["lan", "wan1", "wan2"];

fn router() -> System {
    let port = |(index, name): (u32, &str)| {
        (index, Interface { index, name: name.into(), ..Interface::default() })
    };
    let mut system = System::default();
    system.interfaces = Arc::new((2..).zip(PORTS).map(port).collect());
    system
}

type Rules = Vec<Vec<Expression>>;

/// The first chain is the base chain.
fn with_chains(base: Base, chains: Vec<(&str, Rules)>) -> System {
    let (mut system, mut base) = (router(), Some(base));
    let chains = chains
        .into_iter()
        .map(|(name, rules)| (name.to_owned(), Chain { base: base.take(), rules }));
    let table = Table {
        protocol: libc::NFPROTO_INET,
        name: "t".into(),
        chains: chains.collect(),
        ..Table::default()
    };
    system.filters.nftables.tables = [table].into();
    system
}

fn accepting(hook: i32) -> Base {
    Base { hook, accepts: true, ..Base::default() }
}

/// A name that ends in `*` is a prefix.
fn named(key: i32, name: &str, rest: Expression) -> Vec<Expression> {
    let value = name.strip_suffix('*').map_or(format!("{name:\0<16}"), str::to_owned).into_bytes();
    vec![LoadMeta(R, key), Compare { register: R, value, is_inverted: false }, rest]
}

fn answer(system: &System, from: &str, to: &str) -> Answer {
    let packet = Packet::new(Family::V4, system.interface(from).ok(), system.interface(to).ok());
    (firewall::checks(system)[0].answer)(&packet)
}

fn closed(system: &System) -> String {
    let policy = Policy::of(system);
    let scopes =
        policy.obstacles().filter(|it| it.family == Family::V4).map(|it| match &it.scope {
            Scope::All => "all".to_owned(),
            Scope::Ingress(name) => format!("from {name}"),
            Scope::Egress(name) => format!("to {name}"),
        });
    scopes.sorted().dedup().join(", ")
}

#[test]
fn a_chain_accepts_refuses_or_leaves_it_to_the_kernel() {
    use Answer::{Accepted, OnlyTheKernelCanTell as Unknown, Refused};
    let zones = with_chains(
        Base { accepts: false, ..accepting(NF_INET_FORWARD) },
        vec![
            (
                "base",
                vec![
                    named(NFT_META_IIFNAME, "lan", Verdict(Jump("out".into()))),
                    named(NFT_META_IIFNAME, "wan2", Verdict(Goto("in".into()))),
                ],
            ),
            (
                "out",
                vec![
                    named(NFT_META_OIFNAME, "wan2", Verdict(Return)),
                    named(NFT_META_OIFNAME, "wan*", Verdict(Accept)),
                ],
            ),
            ("in", vec![vec![Unread, Verdict(Accept)]]),
        ],
    );
    for (from, to, expected) in [
        ("lan", "wan1", Accepted),
        ("lan", "wan2", Refused),
        ("lan", "any", Unknown),
        ("wan1", "any", Refused),
        ("wan2", "lan", Unknown),
    ] {
        assert_eq!(answer(&zones, from, to), expected, "{from} to {to}");
    }
}

#[test]
fn only_the_ports_whose_packets_a_chain_may_touch_are_closed() {
    let local = |is_of_source| {
        let value = u32::from(libc::RTN_LOCAL).to_ne_bytes().into();
        let compare = Compare { register: R, value, is_inverted: false };
        vec![Fib { register: R, is_of_source, is_type: true }, compare, Verdict(Drop)]
    };
    let counter = || Other("counter".into());
    let other_register =
        Compare { register: Register(4), value: b"none".into(), is_inverted: false };
    for (hook, rules, expected) in [
        (NF_INET_FORWARD, vec![vec![Unread, Verdict(Accept)]], ""),
        (NF_INET_FORWARD, vec![vec![Verdict(Accept)], vec![counter()]], ""),
        (NF_INET_FORWARD, vec![vec![Unread, Verdict(Accept)], vec![counter()]], "all"),
        (NF_INET_FORWARD, vec![vec![Other("from a newer kernel".into())]], "all"),
        (
            NF_INET_FORWARD,
            vec![vec![Lookup { register: R, set: "named".into(), is_inverted: false }]],
            "all",
        ),
        (
            NF_INET_FORWARD,
            vec![vec![LoadMeta(R, NFT_META_IIFNAME), other_register, Verdict(Drop)]],
            "all",
        ),
        (NF_INET_FORWARD, vec![named(NFT_META_IIFNAME, "wan*", counter())], "from wan1, from wan2"),
        (
            NF_INET_FORWARD,
            vec![
                named(NFT_META_IIFNAME, "wan1", Verdict(Drop)),
                named(NFT_META_OIFNAME, "wan2", counter()),
            ],
            "from wan1, to wan2",
        ),
        (NF_INET_PRE_ROUTING, vec![named(NFT_META_OIFNAME, "absent", Verdict(Drop))], "all"),
        (NF_INET_PRE_ROUTING, vec![local(false)], ""),
        (NF_INET_PRE_ROUTING, vec![local(true)], "all"),
        (libc::NF_INET_LOCAL_IN, vec![vec![Verdict(Drop)]], ""),
    ] {
        assert_eq!(
            closed(&with_chains(accepting(hook), vec![("c", rules.clone())])),
            expected,
            "{rules:?}"
        );
    }
    for base in [
        Base { counts: true, ..accepting(NF_INET_FORWARD) },
        Base { is_nat: true, ..accepting(libc::NF_INET_LOCAL_OUT) },
    ] {
        assert_eq!(closed(&with_chains(base, vec![("empty", Vec::new())])), "all");
    }
}

#[test]
fn a_policy_rule_closes_the_ports_of_the_packets_that_it_may_match() {
    let rule = |priority, table| Rule {
        is_lfas: false,
        ..Rule::new(Family::V4, priority, Action::Lookup, table)
    };
    let from =
        |name: &str, is_detached| Rule { ingress: Some(name.into()), is_detached, ..rule(9, 7) };
    for (own, rp_filter, expected) in [
        (rule(9, 7), 0, "all"),
        (Rule { mark: Some((8, 8)), ..rule(9, 7) }, 0, ""),
        (Rule { mark: Some((0, 8)), ..rule(9, 7) }, 0, "all"),
        (Rule { mark: Some((8, 8)), is_inverted: true, ..rule(9, 7) }, 0, "all"),
        (from("wan2", false), 0, "from wan2"),
        (from("wan2", false), 1, "from wan2, to wan2"),
        (from("an-altname", false), 0, "all"),
        (from("absent", true), 0, ""),
        (from("lo", false), 0, ""),
    ] {
        let mut system = router();
        system.settings.insert(2, Settings { rp_filter, ..Settings::default() });
        system.rules = vec![rule(0, 255), own.clone(), rule(32766, 254), rule(40000, 8)];
        assert_eq!(closed(&system), expected, "{own:?}");
    }
}

#[test]
fn a_hook_or_a_qdisc_that_is_not_known_to_be_harmless_counts() {
    for (function, expected) in [("apparmor_ip_postroute", ""), ("some_vendor_s_filter", "all")] {
        let mut system = router();
        system.filters.hooks =
            vec![Hook { family: Family::V4, number: NF_INET_FORWARD, function: function.into() }];
        assert_eq!(closed(&system), expected);
    }
    for (kind, expected) in
        [("fq_codel", ""), ("cake", "to wan1"), ("clsact", "from wan1, to wan1")]
    {
        let mut system = router();
        system.filters.qdiscs = vec![Qdisc { ifindex: 3, kind: kind.into(), ..Qdisc::default() }];
        assert_eq!(closed(&system), expected);
    }
}

#[test]
fn a_mark_s_bits_are_free_only_if_nothing_can_set_them_before_routing() {
    let word = |value: u32| value.to_ne_bytes().to_vec();
    let bitwise = |keep, flip| Bitwise { from: R, to: R, keep: word(keep), flip: word(flip) };
    let (store, of_connection) = (StoreMeta(R, NFT_META_MARK), Conntrack { writes: false });
    let target =
        |name: &str, revision, data: Vec<u8>| Extension(Xt { name: name.into(), revision, data });
    let connmark = |mode| {
        target("CONNMARK", 1, [word(0), word(0x3f00), word(0x3f00), vec![mode, 0, 0, 0]].concat())
    };
    for (hook, rule, expected) in [
        (NF_INET_PRE_ROUTING, vec![Constant(R, word(7)), store.clone()], 7),
        (
            NF_INET_PRE_ROUTING,
            vec![LoadMeta(R, NFT_META_MARK), bitwise(!0xff, 0x12), store.clone()],
            0x12,
        ),
        (
            NF_INET_PRE_ROUTING,
            vec![of_connection.clone(), bitwise(0xff00, 1), store.clone()],
            0xff01,
        ),
        (
            NF_INET_PRE_ROUTING,
            vec![Constant(R, word(7)), of_connection.clone(), store.clone()],
            u32::MAX,
        ),
        (NF_INET_PRE_ROUTING, vec![Map { is_verdict: false }, store.clone()], u32::MAX),
        (NF_INET_PRE_ROUTING, vec![Other("queue".into())], u32::MAX),
        (NF_INET_PRE_ROUTING, vec![target("HMARK", 0, Vec::new())], u32::MAX),
        (NF_INET_PRE_ROUTING, vec![connmark(2)], 0x3f00),
        (NF_INET_PRE_ROUTING, vec![connmark(1)], 0),
        (NF_INET_POST_ROUTING, vec![of_connection.clone(), store.clone()], 0),
    ] {
        let chains = vec![
            ("base", vec![vec![Verdict(Jump("inner".into()))]]),
            ("inner", vec![rule.clone()]),
        ];
        assert_eq!(
            Effects::of(&with_chains(accepting(hook), chains)).mark_bits(),
            expected,
            "{rule:?}"
        );
    }
    for (hook, is_in_the_way) in [(NF_INET_PRE_ROUTING, true), (NF_INET_FORWARD, false)] {
        let system =
            with_chains(accepting(hook), vec![("c", vec![vec![StoreMeta(R, NFT_META_PRIORITY)]])]);
        assert_eq!(Effects::of(&system).priority_user.is_some(), is_in_the_way);
    }
}
