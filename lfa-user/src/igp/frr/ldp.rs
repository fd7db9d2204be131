//! ldpd's label bindings.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use anyhow::Result;
use ipnet::IpNet;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::json;
use crate::{
    igp::{
        database::{Binding, Database},
        session::Ask,
    },
    net,
    topology::{
        Igp,
        sids::{EXPLICIT_NULL, IMPLICIT_NULL, LABELS},
    },
};

#[derive(Deserialize)]
struct Answer {
    #[serde(default)]
    bindings: Vec<Box<RawValue>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    prefix: String,
    neighbor_id: IpAddr,
    local_label: String,
    remote_label: String,
}

#[derive(Default)]
pub struct Bindings {
    all: Vec<Binding>,
    warnings: Vec<String>,
}

fn row(text: &str) -> Option<Vec<Binding>> {
    let Row { prefix, neighbor_id, local_label, remote_label } = serde_json::from_str(text).ok()?;
    let network: IpNet = net::parse_prefix(&prefix).ok()?;
    let binding = |(router, text): (Option<IpAddr>, String)| {
        let label: u32 = match text.as_str() {
            "imp-null" => IMPLICIT_NULL,
            "exp-null" => EXPLICIT_NULL[net::family(network.addr()) as usize],
            number => number.parse().ok().filter(|label| LABELS.contains(label))?,
        };
        Some(Binding { router, network, label })
    };
    let both = [(None, local_label), (Some(neighbor_id), remote_label)];
    both.into_iter().filter(|(_, text)| text != "-").map(binding).collect()
}

pub fn read(vty: &mut dyn Ask) -> Result<Bindings> {
    let Answer { bindings: rows } = json(vty, "show mpls ldp binding json")?;
    let mut bindings: Bindings = Bindings::default();
    for text in rows.iter().map(|raw| raw.get()) {
        match row(text) {
            Some(both) => bindings.all.extend(both),
            None => bindings.warnings.push(format!(
                "this binding of ldpd's is not understood: {:.120}",
                text.split_whitespace().collect::<String>()
            )),
        }
    }
    Ok(bindings)
}

/// The prefixes for which zebra has chosen IS-IS's route.
pub fn isis_routes(zebra: &mut dyn Ask) -> Result<BTreeSet<IpNet>> {
    #[derive(Deserialize)]
    struct Route {
        #[serde(default)]
        selected: bool,
    }
    let mut chosen: BTreeSet<IpNet> = BTreeSet::new();
    for family in ["ip", "ipv6"] {
        let all: BTreeMap<String, Vec<Route>> =
            json(zebra, &format!("show {family} route isis json"))?;
        let selected = all.iter().filter(|(_, routes)| routes.iter().any(|route| route.selected));
        chosen.extend(selected.filter_map(|(prefix, _)| prefix.parse::<IpNet>().ok()));
    }
    Ok(chosen)
}

/// Gives each database the bindings. A label of this router's follows the route that is in use, so
/// where IS-IS and OSPF both run, it goes only to the protocol that has installed that.
pub fn share(
    bindings: Result<Bindings>,
    databases: &mut [&mut Database],
    isis_routes: impl FnOnce() -> Result<BTreeSet<IpNet>>,
) {
    let runs = |igp: Igp| databases.iter().any(|database| database.igp == igp);
    let is_mixed: bool = runs(Igp::Isis) && runs(Igp::Ospf);
    let found =
        bindings.and_then(|bindings| Ok((bindings, is_mixed.then(isis_routes).transpose()?)));
    let (Bindings { all, warnings }, by_isis) = found.unwrap_or_else(|error| {
        let warning: String =
            format!("LDP's labels cannot be read, so labelled packets have no backups: {error:#}");
        (Bindings { all: Vec::new(), warnings: vec![warning] }, None)
    });
    for database in databases.iter_mut() {
        let is_its = |binding: &&Binding| {
            binding.router.is_some()
                || by_isis
                    .as_ref()
                    .is_none_or(|set| set.contains(&binding.network) == (database.igp == Igp::Isis))
        };
        database.bindings = all.iter().filter(is_its).copied().collect();
    }
    databases
        .iter_mut()
        .take(1)
        .for_each(|database| database.warnings.extend_from_slice(&warnings));
}
