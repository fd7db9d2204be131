//! Expands recipes, which are commands with choices in them.
//!
//! | In a recipe | Means |
//! |---|---|
//! | `<a\|b\|>` | One of these, of which the last is empty. Choices nest |
//! | `$name` | A word of [`WORDS`], or one that depends on the address family |
//! | `let name text` | Expands the text once, and makes it `$name` from there on |
//! | `30% line` | The line, with that chance |
//! | `3x line` | The line, from one to that many times |
//! | `both line` | The line for each family. Other lines of one recipe share a family |
//!
//! An nftables rule with `counter`, or an iptables rule with `$counted`, has its counter compared.

use std::collections::HashMap;

use fastrand::Rng;

use crate::{
    addresses::{FAMILIES, Family, Subnet},
    case::{COUNTED, Line},
};

/// Outside the forward hook, rules also see ARP, neighbour discovery, a VXLAN's own packets and
/// rate-limited ICMP, whose numbers depend on the clock. So a rule that counts or drops there has a
/// `$probe`, which only the flows' packets match.
const WORDS: &[(&str, &str)] = &[
    ("lan", "<lan0|lan0|lan1>"),
    ("wan", "<wan1|wan1|wan2|wan3>"),
    ("port", "<$lan|$wan>"),
    ("via1", "via $gw1 dev wan1"),
    ("via2", "via $gw2 dev wan2"),
    ("via3", "via $gw3 dev wan3"),
    ("remote", "<$netA|$netA|$netB|$netC|$partA>"),
    ("inside", "<$net0|$net0|$netH|$net4>"),
    ("service", "<53|80|443|5000>"),
    ("weight", "weight <1|1|1|2|3|7|100>"),
    (
        "probe",
        "<meta l4proto tcp|tcp dport $service|udp dport $service|udp dport { 53, 443 }\
         |tcp dport 50-500|$icmp type echo-request|tcp flags syn|udp sport $service>",
    ),
    (
        "in",
        "<iifname $port|iif $port|iifname \"lan*\"|iifname \"wan*\"|iifname != $port\
         |iifname { lan0, wan1 }|iifname != \"w*\"|iifgroup 7|iifgroup != 7|iiftype ether\
         |meta iifkind \"<veth|bridge|macvlan|vxlan>\"|iifname lo|iifname != lo|iif != lo>",
    ),
    (
        "out",
        "<oifname $port|oif $wan|oifname \"wan*\"|oifname != $wan|oifname { wan1, wan2 }\
         |oifgroup 7|meta oifkind \"<veth|bridge|vxlan>\"|rt $ip nexthop $gw1>",
    ),
    (
        "header",
        "<$ip daddr $remote|$ip saddr $inside|$ip daddr != $remote|$ip saddr != $inside\
         |$ip daddr { $netA, $netB }|$ip daddr <$own0|$own1|$hostL|$netL|$net4>|$ip saddr $own0\
         |$ip dscp <ef|cs1|!= cs0>|meta length gt 600|meta nfproto $ipv|meta pkttype host\
         |$ip daddr . meta l4proto { $hostA . tcp, $hostB . udp }|$ip $ttl lt 50>",
    ),
    (
        "fib",
        "<fib saddr type local|fib daddr type local|fib daddr type != local|fib saddr type != unicast\
         |fib daddr type unicast|fib saddr oif missing|fib daddr oifname $wan>",
    ),
    (
        "marked",
        "<meta mark $mark|meta mark != 0|meta mark 0|meta mark and $mask == $mark\
         |meta mark and 0xff000000 != 0|meta priority <1:20|0:6|none|!= none>>",
    ),
    (
        "tracked",
        "<ct state new|ct state established,related|ct state invalid|ct mark $mark|ct status dnat|ct direction reply>",
    ),
    ("match", "<$in|$in|$header|$header|$header|$fib|$marked|$tracked|>"),
    ("verdict", "<drop|drop|counter drop|counter|counter accept|accept>"),
    ("refusal", "<drop|counter drop|reject|counter reject with icmpx type admin-prohibited>"),
    (
        "marking",
        "<meta mark set $mark|meta mark set meta mark or $mark|meta mark set meta mark xor $mark\
         |meta mark set $ip daddr map { $netA : $mark, $netB : 0x2 }\
         |meta mark set iifname map { lan0 : $mark, wan2 : 0x2 }\
         |meta mark set jhash $ip daddr mod 2 seed 0x1 map { 0 : $mark, 1 : 0x2 }>",
    ),
    (
        "edit",
        "<$marking|meta priority set <1:20|0:6|e001:1|0:300>|$ip dscp set <cs1|ef>|$ip $ttl set 40>",
    ),
    (
        "xtprobe",
        "<-p tcp|-p tcp --dport $service|-p udp --dport $service|-p udp -m multiport --dports 53,443>",
    ),
    (
        "xtmatch",
        "<-i $port|-i lan+|! -i $wan|-d $remote|-s $inside|-m mark --mark $mark|-m addrtype --src-type LOCAL|>",
    ),
];

pub struct Cook {
    pub rng: Rng,
    family: Family,
    bound: HashMap<String, String>,
    serial: u32,
}

impl Cook {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), family: Family::V4, bound: HashMap::new(), serial: 0 }
    }

    pub fn chance(&mut self, percent: u32) -> bool {
        self.rng.u32(..100) < percent
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.u32(..choices.len() as u32) as usize].clone()
    }

    pub fn lines(&mut self, recipe: &str) -> Vec<Line> {
        self.family = self.pick(&FAMILIES);
        self.serial += 1;
        self.bound.insert("id".to_owned(), self.serial.to_string());
        let mut lines = Vec::new();
        for line in recipe.lines().map(str::trim).filter(|line| !line.is_empty()) {
            self.line(line, &mut lines);
        }
        lines
    }

    fn line(&mut self, line: &str, lines: &mut Vec<Line>) {
        let (first, rest) = line.split_once(' ').unwrap();
        let number = |unit: char| first.strip_suffix(unit)?.parse::<u32>().ok();
        if let Some(percent) = number('%') {
            if self.chance(percent) {
                self.line(rest, lines);
            }
        } else if let Some(most) = number('x') {
            for _ in 0..self.rng.u32(1..=most) {
                self.line(rest, lines);
            }
        } else if first == "both" {
            let shared = self.family;
            for family in FAMILIES {
                self.family = family;
                self.line(rest, lines);
            }
            self.family = shared;
        } else if first == "let" {
            let (name, text) = rest.split_once(' ').unwrap();
            let value = self.expand(text);
            self.bound.insert(name.to_owned(), value);
        } else {
            let mut text = self.expand(line);
            if text.contains(" rule ") && text.contains(" counter") {
                text += &format!(" comment \"{}\"", self.comment());
            }
            lines.push(Line::parse(&text));
        }
    }

    fn comment(&mut self) -> String {
        self.serial += 1;
        format!("{COUNTED}{}", self.serial)
    }

    pub fn expand(&mut self, text: &str) -> String {
        let Some(at) = text.find(['<', '$']) else { return text.to_owned() };
        let inner = &text[at + 1..];
        let (middle, rest) = if text[at..].starts_with('$') {
            let end = inner.find(|c: char| !c.is_ascii_alphanumeric()).unwrap_or(inner.len());
            (self.word(&inner[..end]), &inner[end..])
        } else {
            let (choices, rest) = split_choices(inner);
            (self.pick(&choices).to_owned(), rest)
        };
        format!("{}{}{}", &text[..at], self.expand(&middle), self.expand(rest))
    }

    fn word(&mut self, name: &str) -> String {
        let family = self.family;
        if let Some(value) = self.bound.get(name) {
            return value.clone();
        }
        if let Some((_, text)) = WORDS.iter().find(|(word, _)| *word == name) {
            return (*text).to_owned();
        }
        let (stem, last) = name.split_at(name.len() - 1);
        let subnet = Subnet(last.chars().next().unwrap());
        match (name, stem) {
            ("v", _) => family.choose("4", "6").into(),
            ("ip", _) => family.choose("ip", "ip6").into(),
            ("ipv", _) => family.choose("ipv4", "ipv6").into(),
            ("icmp", _) => family.choose("icmp", "icmpv6").into(),
            ("ttl", _) => family.choose("ttl", "hoplimit").into(),
            ("iptables", _) => family.choose("iptables", "ip6tables").into(),
            ("default", _) => family.choose("0.0.0.0/0", "::/0").into(),
            ("counted", _) => format!("-m comment --comment {}", self.comment()),
            (_, "net") => subnet.with_length(family, 0),
            (_, "own") => subnet.host(family, 1).to_string(),
            (_, "gw") => subnet.host(family, 2).to_string(),
            (_, "host") => subnet.host(family, 9).to_string(),
            (_, "first") => subnet.with_length(family, 1),
            (_, "ninth") => subnet.with_length(family, 9),
            // Hosts 8 to 15.
            (_, "part") => format!("{}/{}", subnet.host(family, 8), family.choose(29, 125)),
            _ => panic!("a recipe has the unknown word ${name}"),
        }
    }
}

/// The choices up to the `>` that closes them, and the text after that.
fn split_choices(text: &str) -> (Vec<&str>, &str) {
    let (mut choices, mut start, mut depth) = (Vec::new(), 0, 0);
    for (at, character) in text.char_indices() {
        match (character, depth) {
            ('<', _) => depth += 1,
            ('>', 1..) => depth -= 1,
            ('|' | '>', 0) => {
                choices.push(&text[start..at]);
                start = at + 1;
                if character == '>' {
                    return (choices, &text[start..]);
                }
            }
            _ => {}
        }
    }
    panic!("a recipe lacks a `>`: {text}")
}
