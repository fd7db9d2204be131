//! What happens to a generated router while its hosts send.

use std::time::Duration;

use super::{
    firewalls::{NAT, SLIGHT, WEIGHTY},
    recipe::Cook,
    routing::{POLICY_RULES, QUEUES},
};
use crate::case::{GRACE, Line, Step};

/// These must hold for the first packet after the command has returned.
const DROP_RULES: &[&str] = &[
    "nft add table inet t$id
     nft add chain inet t$id c { type filter hook forward priority 0; }
     nft add rule inet t$id c <$probe|$ip daddr $remote|$out|iifname lan0|ct state new> <drop|counter drop>",
    "nft add table inet t$id
     nft add chain inet t$id c { type filter hook <prerouting|postrouting|ingress device lan0> priority 0; }
     nft add rule inet t$id c $probe drop",
    "nft add table netdev t$id
     nft add chain netdev t$id c { type filter hook <ingress device lan0|egress device wan1|egress device wan2> priority 0; }
     nft add rule netdev t$id c $probe drop",
    "$iptables-<nft|legacy> -t filter -I FORWARD <$xtprobe|-d $remote|-i lan0> -j DROP",
];

const ROUTES: &[&str] = &[
    "both ip route replace <blackhole|blackhole|unreachable> <$partA|$partB|$partC>",
    "both ip route replace <$partA|$netC|$default> <$via2|$via3>",
    "both ip route flush exact <$netA|$netH>",
];

const SETTINGS: &[&str] = &[
    "sysctl net.ipv4.conf.<all|lan0>.forwarding=0",
    "sysctl net.ipv4.conf.all.rp_filter=1",
    "both sysctl net.$ipv.fib_multipath_hash_policy=<0|1>",
    "sysctl net.ipv4.fib_multipath_hash_seed=99",
    "ip link set wan1 mtu 1300",
    "ip link set <lan0|wan1> group <7|0>",
    "ip address replace <198.51.100.9|203.0.113.9|192.0.2.9> dev lo",
];

/// Another rule keeps connection tracking on. With the last such rule the kernel alone would stop
/// translating the open flows, while `lfa`'s chains keep them translated until the controller has read that.
const FLUSH_OF_NAT: &str = "
    nft add chain inet nat tracking
    nft add rule inet nat tracking ct state established accept
    nft flush chain inet nat sources";

fn change(cook: &mut Cook, name: &'static str, recipes: &[&str], grace: Duration) -> Step {
    let recipe = cook.pick(recipes);
    Step::Change { name, lines: super::in_order(cook.lines(recipe)), grace }
}

/// One change, or several that belong together.
fn changes(cook: &mut Cook, setup: &[Line]) -> Vec<Step> {
    let at_once = Duration::ZERO;
    let has = |text: &str| setup.iter().any(|line| line.arguments.contains(text));
    if has("inet nat sources") && cook.chance(40) {
        return vec![
            change(cook, "a flush of NAT", &[FLUSH_OF_NAT], GRACE),
            Step::Idle(GRACE * 5),
            change(cook, "a refill of NAT", &[NAT], at_once),
        ];
    }
    vec![match cook.rng.u32(..100) {
        0..30 => change(cook, "a new drop rule", DROP_RULES, at_once),
        30..35 => change(cook, "new firewall rules", SLIGHT, at_once),
        35..42 => change(cook, "new firewall rules", WEIGHTY, at_once),
        42..48 => {
            let nft = setup.iter().filter(|line| line.program == "nft").cloned();
            let lines = [Line::parse("nft flush ruleset")].into_iter().chain(nft).collect();
            Step::Change { name: "a reload of the firewall", lines, grace: at_once }
        }
        48..68 => change(cook, "a change of routes", ROUTES, GRACE),
        68..82 => change(cook, "new policy rules", POLICY_RULES, GRACE),
        82..92 => change(cook, "a change of settings", SETTINGS, GRACE),
        92..96 if !has("qdisc") => change(cook, "a new queue", &QUEUES[1..3], GRACE),
        _ => Step::Capture(cook.pick(&[0, 1])),
    }]
}

pub fn steps(cook: &mut Cook, setup: &[Line]) -> Vec<Step> {
    let mut steps = Vec::new();
    if cook.chance(6) {
        steps.push(Step::Capture(cook.pick(&[0, 0, 1, 2])));
    } else if cook.chance(60) {
        steps.push(Step::Idle(Duration::ZERO));
    }
    steps.push(Step::Start { waits_until_ready: true });
    let mut events: Vec<Vec<Step>> = (0..cook.rng.u32(..3)).map(|_| changes(cook, setup)).collect();
    if cook.chance(60) {
        let cut = Step::Cut { port: cook.pick(&[1, 1, 1, 1, 2]), is_set_down: cook.chance(20) };
        let place = if cook.chance(70) { events.len() } else { 0 };
        events.insert(place, vec![cut]);
    }
    for event in events {
        let (before, after) = match cook.rng.u32(..100) {
            0..12 => (Some(Step::Pause), Some(Step::Resume)),
            12..18 => (Some(Step::Kill), None),
            18..22 => (Some(Step::Kill), Some(Step::Start { waits_until_ready: true })),
            22..26 => (Some(Step::Start { waits_until_ready: false }), Some(Step::Idle(GRACE * 3))),
            _ => (None, None),
        };
        steps.extend(before.into_iter().chain(event).chain(after));
    }
    steps.push(Step::Detach);
    // `lfa run` refuses a `[[backup]]` whose gateway is on a port that is down.
    let last_start = steps.iter().rposition(|step| matches!(step, Step::Start { .. })).unwrap();
    let is_racing = matches!(steps[last_start], Step::Start { waits_until_ready: false });
    let end = if is_racing { steps.len() } else { last_start };
    for step in &mut steps[..end] {
        if let Step::Cut { is_set_down, .. } = step {
            *is_set_down = false;
        }
    }
    steps
}
