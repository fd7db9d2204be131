//! Brings the kernel's routes, rules and nftables chains in line with what is intended.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use anyhow::{Context, Result, bail};
use itertools::Itertools;
use rustix::net::netlink::NETFILTER;

use super::{numbers::Tables, routes::Exits};
use crate::kernel::{
    netlink::{Netlink, attribute, read_text},
    nftables::{self, Chain, NFTA_CHAIN_NAME, NFTA_CHAIN_TABLE, NFTA_RULE_TABLE},
    routes::TableId,
    rules::{self, Rule},
    side_tables::{self, Key},
};

#[derive(Default, PartialEq)]
pub struct Contents {
    pub routes: BTreeMap<Key, Exits>,
    pub rules: Vec<Rule>,
    pub chains: Vec<Chain>,
}

pub struct Writer {
    tables: Tables,
    netlink: Netlink,
    netfilter: Option<Netlink>,
    /// None for a route that is there and may lead anywhere.
    routes: BTreeMap<Key, Option<Exits>>,
    /// Someone else has a route in one of the tables. None before the first look.
    intruder: Option<Option<Key>>,
    rules: Option<Vec<Rule>>,
    /// With the ruleset's generation in which they were last seen.
    chains: Option<(Vec<Chain>, Option<i32>)>,
}

/// Removes a router's rules, routes and chains. Its holes in the local table stay, because the kernel
/// goes on searching that table first.
pub fn remove_all(tables: Tables) -> Result<()> {
    let mut writer: Writer = Writer::open(tables)?;
    writer.write_rules(&[])?;
    // A kernel without nftables has no chains.
    writer.write_chains(&[]).ok();
    writer.read_routes(tables.all())?;
    writer.delete_routes(&BTreeMap::new())
}

impl Writer {
    pub fn open(tables: Tables) -> Result<Self> {
        Ok(Self {
            tables,
            netlink: Netlink::filtering()?,
            netfilter: Netlink::open(Some(NETFILTER)).ok(),
            routes: BTreeMap::new(),
            intruder: None,
            rules: None,
            chains: None,
        })
    }

    /// With `is_doubted`, the kernel or someone else may have changed anything. After an error the
    /// tables may be out of date, so no rule leads to them.
    pub fn write(&mut self, contents: &Contents, is_doubted: bool) -> Result<()> {
        self.try_write(contents, is_doubted).inspect_err(|_| drop(self.write_rules(&[])))
    }

    /// Routes come first, since a repair waits for them.
    fn try_write(&mut self, contents: &Contents, is_doubted: bool) -> Result<()> {
        if self.intruder == Some(None) {
            self.set_routes(&contents.routes)?;
        }
        if self.intruder != Some(None) {
            self.read_routes(self.tables.all())?;
        } else if is_doubted {
            let keys = contents.routes.keys().chain(self.routes.keys()).map(|(table, _)| *table);
            let ruled = contents.rules.iter().map(|rule| rule.table).chain([self.tables.repairs()]);
            self.read_routes(keys.dedup().chain(ruled).unique().collect_vec().into_iter())?;
        }
        self.rules.take_if(|_| is_doubted);
        if let Some(Some((table, network))) = self.intruder {
            self.delete_routes(&BTreeMap::new())?;
            bail!(
                "table {table} is one of lfa's, and has someone else's route to {network}; choose others with --route-tables"
            );
        }
        self.set_routes(&contents.routes)?;
        self.write_rules(&contents.rules)?;
        self.delete_routes(&contents.routes)
    }

    fn read_routes(&mut self, tables: impl Iterator<Item = u32>) -> Result<()> {
        let (mut present, mut intruder) = (BTreeMap::new(), None);
        for table in tables {
            let routes = side_tables::dump(&mut self.netlink, table)
                .context("cannot list a routing table")?;
            for (network, is_lfas) in routes {
                let key: Key = (table, network);
                if is_lfas {
                    present.insert(key, self.routes.get(&key).cloned().flatten());
                } else if table != TableId::LOCAL.0 {
                    intruder = Some(key);
                }
            }
        }
        (self.routes, self.intruder) = (present, Some(intruder));
        Ok(())
    }

    /// The longest first, so that no route is there before its holes.
    fn set_routes(&mut self, routes: &BTreeMap<Key, Exits>) -> Result<()> {
        let is_new = |(key, exits): &(&Key, &Exits)| {
            self.routes.get(key).is_none_or(|known| known.as_ref() != Some(exits))
        };
        let new: Vec<(&Key, &Exits)> = (routes.iter().filter(is_new))
            .sorted_by_key(|((table, network), _)| (*table, Reverse(network.prefix_len())))
            .collect();
        let outcome =
            side_tables::set(&mut self.netlink, new.iter().map(|(key, exits)| (**key, &exits[..])));
        self.routes.extend(
            new.into_iter().map(|(key, exits)| (*key, outcome.is_ok().then(|| exits.clone()))),
        );
        outcome.context("the kernel refuses a route of lfa's")
    }

    fn delete_routes(&mut self, kept: &BTreeMap<Key, Exits>) -> Result<()> {
        let unwanted = self.routes.keys().filter(|key| !kept.contains_key(key)).copied();
        side_tables::delete(
            &mut self.netlink,
            unwanted.sorted_by_key(|(_, network)| network.prefix_len()),
        )
        .context("cannot remove a route of lfa's")?;
        self.routes.retain(|key, _| kept.contains_key(key));
        Ok(())
    }

    fn write_rules(&mut self, wanted: &[Rule]) -> Result<()> {
        if self.rules.as_deref() == Some(wanted) {
            return Ok(());
        }
        self.rules = None;
        let all: Vec<Rule> =
            rules::dump(&mut self.netlink).context("cannot read the policy rules")?;
        let is_own = |rule: &Rule| rule.is_lfas && self.tables.all().contains(&rule.table);
        let place = |rule: &Rule| (rule.family, rule.priority);
        for at in all.iter().filter(|rule| is_own(rule)).chain(wanted).map(place).unique() {
            let present = || all.iter().filter(|rule| place(rule) == at);
            let old: Vec<&Rule> = present().filter(|rule| is_own(rule)).collect();
            let new: Vec<&Rule> = wanted.iter().filter(|rule| place(rule) == at).collect();
            // The operator's rules of the same priority go first, though they were added later.
            let is_ahead: bool =
                present().skip_while(|rule| !is_own(rule)).any(|rule| !rule.is_lfas);
            let kept: usize =
                old.iter().zip(&new).take_while(|(old, new)| old == new && !is_ahead).count();
            rules::replace(&mut self.netlink, &old[kept..], &new[kept..])
                .context("the kernel refuses a policy rule")?;
        }
        self.rules = Some(wanted.to_vec());
        Ok(())
    }

    /// A reload of the firewall may have flushed them. One chain's name is a digest of all the rest.
    pub fn write_chains(&mut self, wanted: &[Chain]) -> Result<()> {
        let socket: &mut Netlink = self.netfilter.as_mut().context("the kernel has no nftables")?;
        let (name, generation): (String, Option<i32>) =
            (self.tables.nftables(), nftables::generation(socket));
        let known = self.chains.take().filter(|(chains, _)| chains == wanted);
        if known.as_ref().is_none_or(|(_, seen)| *seen != generation) {
            let is_own = |_, rule: &[u8]| {
                (read_text(attribute(rule, NFTA_RULE_TABLE)?) == name).then_some(())
            };
            let present: usize = nftables::dump(socket, libc::NFT_MSG_GETRULE, is_own)?.len();
            let count: usize = wanted.iter().map(|chain| chain.rules.len()).sum();
            let own_name = |_, chain: &[u8]| {
                let text = |kind: u16| attribute(chain, kind).map(read_text);
                text(NFTA_CHAIN_NAME).filter(|_| text(NFTA_CHAIN_TABLE).as_ref() == Some(&name))
            };
            let names: Vec<String> = nftables::dump(socket, libc::NFT_MSG_GETCHAIN, own_name)?;
            let wanted_names: BTreeSet<&String> = wanted.iter().map(|chain| &chain.name).collect();
            if present != count || BTreeSet::from_iter(&names) != wanted_names {
                nftables::replace_tables(socket, &name, wanted)
                    .context("the kernel refuses lfa's nftables chains")?;
            }
        }
        self.chains = Some((wanted.to_vec(), generation));
        Ok(())
    }
}
