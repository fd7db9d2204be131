//! Base chains and flowtables on the forward path.

mod rule;

use std::collections::HashMap;

use itertools::Itertools;
use libc::{
    NF_INET_FORWARD, NF_INET_POST_ROUTING, NF_INET_PRE_ROUTING, NF_NETDEV_INGRESS, NFPROTO_INET,
    NFPROTO_IPV4, NFPROTO_IPV6, NFPROTO_NETDEV,
};

use self::rule::Rule;
use super::{Kind, MarkUse, Meddling, Obstacle, Scope};
use crate::{
    kernel::{
        interfaces::Interfaces,
        netlink::{self, Netlink, attribute, attributes, read_text},
        nftables::{
            self, NFTA_CHAIN_HOOK, NFTA_CHAIN_NAME, NFTA_CHAIN_TABLE, NFTA_HOOK_HOOKNUM,
            NFTA_RULE_CHAIN, NFTA_RULE_EXPRESSIONS, NFTA_RULE_TABLE, NFTA_TABLE_NAME, OWN_TABLES,
            dump, number,
        },
    },
    net::Family,
};

const NF_INET_INGRESS: i32 = 5;
const NFTA_TABLE_FLAGS: u16 = 2;
const NFT_TABLE_F_DORMANT: i32 = 1;
const NFTA_CHAIN_POLICY: u16 = 5;
const NFTA_HOOK_DEV: u16 = 3;
const NFTA_HOOK_DEVS: u16 = 4;
const NFT_MSG_GETFLOWTABLE: i32 = 23;
const NFTA_FLOWTABLE_NAME: u16 = 2;
const NFTA_FLOWTABLE_HOOK: u16 = 3;
const NFTA_FLOWTABLE_HOOK_DEVS: u16 = 3;
const NFTA_DEVICE_PREFIX: u16 = 2;

/// A table's protocol and name.
type Table = (i32, String);

/// The rules of each table and chain. There may be many, so they are read only after a change.
#[derive(Default)]
pub struct Ruleset {
    generation: Option<i32>,
    tables: HashMap<Table, HashMap<String, Vec<Rule>>>,
}

struct BaseChain {
    table: Table,
    name: String,
    hook: Vec<u8>,
    accepts: bool,
}

impl BaseChain {
    fn parse(protocol: i32, chain: &[u8]) -> Option<Self> {
        Some(Self {
            table: (protocol, read_text(attribute(chain, NFTA_CHAIN_TABLE)?)),
            name: read_text(attribute(chain, NFTA_CHAIN_NAME)?),
            hook: attribute(chain, NFTA_CHAIN_HOOK)?.to_vec(),
            accepts: number(chain, NFTA_CHAIN_POLICY) == Some(libc::NF_ACCEPT),
        })
    }

    /// `beyond` is the most that a jump to another of its table's chains may do.
    fn obstacles(
        &self,
        rules: &[Rule],
        beyond: Option<Kind>,
        interfaces: &Interfaces,
    ) -> Option<Vec<Obstacle>> {
        let Self { table: (protocol, table), name, hook, .. } = self;
        let family: Option<Family> = match *protocol {
            NFPROTO_IPV4 => Some(Family::V4),
            NFPROTO_IPV6 => Some(Family::V6),
            NFPROTO_INET | NFPROTO_NETDEV => None,
            _ => return None,
        };
        let devices = chain_devices(hook, interfaces);
        let bound: Option<Vec<Scope>> = match (*protocol, number(hook, NFTA_HOOK_HOOKNUM)?) {
            (NFPROTO_NETDEV, NF_NETDEV_INGRESS) | (NFPROTO_INET, NF_INET_INGRESS) => {
                Some(devices.map(Scope::Ingress).collect())
            }
            (NFPROTO_NETDEV, _) => Some(devices.map(Scope::Egress).collect()),
            (_, NF_INET_PRE_ROUTING | NF_INET_FORWARD | NF_INET_POST_ROUTING) => None,
            _ => return None,
        };
        let policy: Option<Rule> = (!self.accepts).then(Rule::dropping);
        let reach = |rule: &Rule| {
            let kind: Kind = rule.effect.max(beyond.filter(|_| rule.jumps))?;
            // A connection must be seen in both directions, whichever the rule is for.
            let own =
                || if kind > Kind::Filter { vec![Scope::All] } else { rule.scopes(interfaces) };
            let family: Option<Family> = family.or(rule.family);
            Some(
                bound
                    .clone()
                    .unwrap_or_else(own)
                    .into_iter()
                    .map(move |scope| ((family, scope), kind)),
            )
        };
        let worst =
            rules.iter().chain(&policy).filter_map(reach).flatten().into_grouping_map().max();
        let cause: String = format!(
            "the nftables firewall has chain `{name}` of table `{table}` on the forward path"
        );
        let obstacle =
            |((family, scope), kind)| Obstacle { family, scope, kind, cause: cause.clone() };
        Some(worst.into_iter().map(obstacle).collect())
    }
}

impl Ruleset {
    fn update(&mut self, socket: &mut Netlink) -> netlink::Result<()> {
        let generation: Option<i32> = nftables::generation(socket);
        if generation.is_some() && generation == self.generation {
            return Ok(());
        }
        let rules = dump(socket, libc::NFT_MSG_GETRULE, |protocol, rule| {
            let text = |kind: u16| attribute(rule, kind).map(read_text);
            let parsed: Rule = Rule::parse(attribute(rule, NFTA_RULE_EXPRESSIONS)?);
            Some(((protocol, text(NFTA_RULE_TABLE)?), text(NFTA_RULE_CHAIN)?, parsed))
        })?;
        *self = Self { generation, tables: HashMap::new() };
        for (table, chain, rule) in rules {
            self.tables.entry(table).or_default().entry(chain).or_default().push(rule);
        }
        Ok(())
    }

    pub fn find(
        &mut self,
        socket: &mut Netlink,
        interfaces: &Interfaces,
        meddling: &mut Meddling,
    ) -> netlink::Result<Vec<Obstacle>> {
        self.update(socket)?;
        let active: Vec<Table> = dump(socket, libc::NFT_MSG_GETTABLE, |protocol, table| {
            let name: String = read_text(attribute(table, NFTA_TABLE_NAME)?);
            let is_dormant: bool = number(table, NFTA_TABLE_FLAGS)? & NFT_TABLE_F_DORMANT != 0;
            (!is_dormant && !name.starts_with(OWN_TABLES)).then_some((protocol, name))
        })?;
        let bases: Vec<BaseChain> = dump(socket, libc::NFT_MSG_GETCHAIN, BaseChain::parse)?;
        let (mut found, none) = (flowtables(socket, interfaces)?, HashMap::new());
        for table in &active {
            let chains: &HashMap<String, Vec<Rule>> = self.tables.get(table).unwrap_or(&none);
            let bases: Vec<&BaseChain> = bases.iter().filter(|base| base.table == *table).collect();
            let others =
                chains.iter().filter(|(name, _)| bases.iter().all(|base| base.name != **name));
            let beyond: Option<Kind> =
                others.flat_map(|(_, rules)| rules).filter_map(|rule| rule.effect).max();
            for base in bases {
                let rules: &[Rule] = chains.get(&base.name).map_or(&[], Vec::as_slice);
                found.extend(base.obstacles(rules, beyond, interfaces).unwrap_or_default());
            }
            for (chain, rules) in chains.iter().sorted_by_key(|(name, _)| *name) {
                let place = || format!("chain `{chain}` of nftables table `{}`", table.1);
                let marks = rules.iter().filter_map(|rule| rule.mark).unique();
                meddling.marks.extend(marks.map(|value| MarkUse {
                    value,
                    mask: None,
                    place: place(),
                }));
                meddling.checks_sources |= rules.iter().any(|rule| rule.checks_source);
                if rules.iter().any(|rule| rule.rewrites_destination) {
                    meddling.rewriter = Some(place());
                }
            }
        }
        Ok(found)
    }
}

/// A flowtable goes on translating and forwarding its flows after the rule that added them is gone.
fn flowtables(socket: &mut Netlink, interfaces: &Interfaces) -> netlink::Result<Vec<Obstacle>> {
    let all: Vec<Vec<Obstacle>> = dump(socket, NFT_MSG_GETFLOWTABLE, |_, flowtable| {
        let name: String = read_text(attribute(flowtable, NFTA_FLOWTABLE_NAME)?);
        let list: &[u8] =
            attribute(attribute(flowtable, NFTA_FLOWTABLE_HOOK)?, NFTA_FLOWTABLE_HOOK_DEVS)?;
        let obstacle = |device: String| Obstacle {
            family: None,
            scope: Scope::Ingress(device),
            kind: Kind::Stateful,
            cause: format!("the nftables firewall has flowtable `{name}` there"),
        };
        Some(devices(list, interfaces).map(obstacle).collect())
    })?;
    Ok(all.concat())
}

fn chain_devices(hook: &[u8], interfaces: &Interfaces) -> impl Iterator<Item = String> {
    let list: &[u8] = attribute(hook, NFTA_HOOK_DEVS).unwrap_or_default();
    devices(list, interfaces).chain(attribute(hook, NFTA_HOOK_DEV).map(read_text))
}

/// The interfaces that a list of names and prefixes stands for.
fn devices(list: &[u8], interfaces: &Interfaces) -> impl Iterator<Item = String> {
    attributes(list).flat_map(|(kind, pattern)| {
        let pattern: String = read_text(pattern);
        if kind != NFTA_DEVICE_PREFIX {
            return vec![pattern];
        }
        let names = interfaces.values().map(|interface| &interface.name);
        names.filter(|name| name.starts_with(&pattern)).cloned().collect()
    })
}
