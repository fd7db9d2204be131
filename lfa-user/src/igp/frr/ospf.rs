//! OSPFv2, from the JSON of `show ip ospf database`.

use std::{collections::BTreeMap, net::Ipv4Addr};

use anyhow::{Context, Result, bail};
use ipnet::{IpNet, Ipv4Net};
use serde::{
    Deserialize,
    de::{DeserializeOwned, IgnoredAny},
};
use serde_json::value::RawValue;

use super::{
    json,
    ospf_opaque::{self, Circuit},
};
use crate::{
    igp::{
        database::{Database, ExternalRoute, MAX_AGE, Neighbor, Peer, parse_area},
        session::Ask,
    },
    topology::{AreaId, Igp, StubKind},
};

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Instance {
    router_id: Option<String>,
    rfc1583_compatibility: bool,
    opaque_capable: bool,
    areas: BTreeMap<String, AreaKind>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct AreaKind {
    nssa: bool,
    /// Only a stub area has it.
    stub_no_summary: Option<bool>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Lsa<T> {
    lsa_age: u16,
    link_state_id: Ipv4Addr,
    advertising_router: String,
    #[serde(flatten)]
    body: T,
}

impl<T> Lsa<T> {
    fn network(&self, Length(length): Length) -> IpNet {
        Ipv4Net::new_assert(self.link_state_id, length).trunc().into()
    }
}

/// Of a prefix.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "u8")]
struct Length(u8);

impl TryFrom<u8> for Length {
    type Error = &'static str;

    fn try_from(length: u8) -> Result<Self, Self::Error> {
        if length <= 32 { Ok(Self(length)) } else { Err("a prefix has at most 32 bits") }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RouterLsa {
    #[serde(default)]
    abr: bool,
    #[serde(default)]
    router_links: BTreeMap<String, RouterLink>,
}

#[derive(Deserialize)]
#[serde(tag = "linkType", rename_all_fields = "camelCase")]
enum RouterLink {
    #[serde(rename = "another Router (point-to-point)")]
    Router { neighbor_router_id: String, router_interface_address: Ipv4Addr, tos0_metric: u32 },
    #[serde(rename = "a Transit Network")]
    Transit {
        designated_router_address: String,
        router_interface_address: Ipv4Addr,
        tos0_metric: u32,
    },
    #[serde(rename = "Stub Network")]
    Stub { network_address: Ipv4Addr, network_mask: Ipv4Addr, tos0_metric: u32 },
    #[serde(rename = "a Virtual Link")]
    Virtual { neighbor_router_id: String, tos0_metric: u32 },
    #[serde(other)]
    Unknown,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct NetworkLsa {
    network_mask: Length,
    #[serde(alias = "attchedRouters")]
    attached_routers: BTreeMap<String, IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct SummaryLsa {
    network_mask: Length,
    tos0_metric: u32,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ExternalLsa {
    options: String,
    network_mask: Length,
    metric_type: String,
    metric: u32,
    #[serde(alias = "nssaForwardAddress")]
    forward_address: Ipv4Addr,
}

#[derive(Deserialize)]
struct ByArea<'a> {
    #[serde(borrow)]
    areas: BTreeMap<String, Vec<&'a RawValue>>,
}

/// The live LSAs of one type, each with its area.
fn lsas<T: DeserializeOwned>(
    vty: &mut dyn Ask,
    database: &mut Database,
    kind: &str,
    key: &str,
) -> Result<Vec<(AreaId, Lsa<T>)>> {
    let command: String = format!("show ip ospf database {kind} json");
    let answer: BTreeMap<String, Box<RawValue>> = json(vty, &command)?;
    let list: &str = answer.get(key).map_or("", |raw| raw.get());
    let areas: BTreeMap<String, Vec<&RawValue>> =
        match (serde_json::from_str(list), serde_json::from_str(list)) {
            (Ok(global), _) => [("0".to_owned(), global)].into(),
            (_, Ok(ByArea { areas })) => areas,
            _ => bail!("the answer to `{command}` has no list of LSAs"),
        };
    let mut all: Vec<(AreaId, Lsa<T>)> = Vec::new();
    for (area, raws) in areas {
        let area: AreaId = parse_area(&area).with_context(|| format!("`{command}`"))?;
        for raw in raws {
            match serde_json::from_str::<Lsa<T>>(raw.get()) {
                Ok(lsa) => all.extend((lsa.lsa_age < MAX_AGE).then_some((area, lsa))),
                Err(error) => {
                    database.has_gaps |= ["router", "network"].contains(&kind);
                    let from: &str = raw
                        .get()
                        .split("advertisingRouter")
                        .nth(1)
                        .and_then(|rest| rest.split('"').nth(2))
                        .unwrap_or("?");
                    database
                        .warnings
                        .push(format!("a {kind} LSA of {from:.20} is not understood: {error}"));
                }
            }
        }
    }
    Ok(all)
}

pub fn read(vty: &mut dyn Ask) -> Result<Option<Database>> {
    let instance: Instance = json(vty, "show ip ospf json")?;
    let Some(root) = instance.router_id else { return Ok(None) };
    let mut database: Database = Database::new(Igp::Ospf, root);
    database.hierarchy.rfc1583_compatibility = instance.rfc1583_compatibility;
    for (area, kind) in instance.areas {
        let kind: Option<StubKind> =
            kind.nssa.then_some(StubKind::Nssa).or(kind.stub_no_summary.map(|_| StubKind::Stub));
        database.hierarchy.stubs.extend(Some(parse_area(&area)?).zip(kind));
    }
    let circuits: Vec<Circuit> = routers(vty, &mut database)?;
    let mut designated: BTreeMap<String, String> = BTreeMap::new();
    for (area, lsa) in lsas::<NetworkLsa>(vty, &mut database, "network", "networkLinkStates")? {
        designated.insert(lsa.link_state_id.to_string(), lsa.advertising_router.clone());
        let lan = database.lan(area, &lsa.link_state_id.to_string());
        lan.prefixes.push(lsa.network(lsa.body.network_mask));
        lan.members.extend(lsa.body.attached_routers.into_keys());
    }
    for (area, lsa) in lsas::<SummaryLsa>(vty, &mut database, "summary", "summaryLinkStates")? {
        database.originate(
            area,
            &lsa.advertising_router,
            lsa.network(lsa.body.network_mask),
            lsa.body.tos0_metric,
            true,
        );
    }
    for (area, lsa) in
        lsas::<SummaryLsa>(vty, &mut database, "asbr-summary", "asbrSummaryLinkStates")?
    {
        database.summarise_asbr(
            area,
            &lsa.advertising_router,
            lsa.link_state_id.to_string(),
            lsa.body.tos0_metric,
        );
    }
    for (kind, key) in
        [("external", "asExternalLinkStates"), ("nssa-external", "nssaExternalLinkStates")]
    {
        for (area, lsa) in lsas::<ExternalLsa>(vty, &mut database, kind, key)? {
            database.externals.push(ExternalRoute {
                network: lsa.network(lsa.body.network_mask),
                from: lsa.advertising_router,
                cost: lsa.body.metric,
                type_2: lsa.body.metric_type.starts_with("E2"),
                nssa: (kind != "external").then_some(area),
                p_bit: lsa.body.options.contains("N/P"),
                forwarding_address: Some(lsa.body.forward_address.into()),
            });
        }
    }
    if instance.opaque_capable {
        let text: String = vty.ask("show ip ospf database opaque-area")?;
        ospf_opaque::read(&text, &circuits, &designated, &mut database);
    }
    neighbors(vty, &circuits, &mut database)?;
    Ok(Some(database))
}

fn routers(vty: &mut dyn Ask, database: &mut Database) -> Result<Vec<Circuit>> {
    let mut circuits: Vec<Circuit> = Vec::new();
    for (area, lsa) in lsas::<RouterLsa>(vty, database, "router", "routerLinkStates")? {
        let from: &str = &lsa.advertising_router;
        database.router(from).border |= lsa.body.abr;
        for link in lsa.body.router_links.into_values() {
            let (to, local, metric): (Peer, Ipv4Addr, u32) = match link {
                RouterLink::Router {
                    neighbor_router_id,
                    router_interface_address,
                    tos0_metric,
                } => (Peer::Router(neighbor_router_id), router_interface_address, tos0_metric),
                RouterLink::Transit {
                    designated_router_address,
                    router_interface_address,
                    tos0_metric,
                } => (Peer::Lan(designated_router_address), router_interface_address, tos0_metric),
                RouterLink::Virtual { neighbor_router_id, tos0_metric } => {
                    database.advertise(area, from, Peer::Virtual(neighbor_router_id), tos0_metric);
                    continue;
                }
                RouterLink::Stub { network_address, network_mask, tos0_metric } => {
                    match Ipv4Net::with_netmask(network_address, network_mask) {
                        Ok(network) => database.originate(area, from, network.into(), tos0_metric, false),
                        Err(_) => database.warnings.push(format!("{from} gives {network_address} the mask {network_mask}, which is no prefix")),
                    }
                    continue;
                }
                RouterLink::Unknown => {
                    database.skip_links(format!(
                        "a link of {from} is of a type that is not understood"
                    ));
                    continue;
                }
            };
            circuits.push(Circuit { area, from: from.to_owned(), to: to.clone(), local, metric });
            database.advertise(area, from, to, metric);
        }
    }
    Ok(circuits)
}

fn neighbors(vty: &mut dyn Ask, circuits: &[Circuit], database: &mut Database) -> Result<()> {
    #[derive(Deserialize)]
    struct Interfaces {
        #[serde(default)]
        interfaces: BTreeMap<String, Interface>,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Interface {
        if_index: u32,
    }
    #[derive(Deserialize)]
    struct Neighbors {
        #[serde(default)]
        neighbors: BTreeMap<String, Vec<Entry>>,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Entry {
        nbr_state: String,
        iface_address: Ipv4Addr,
        /// `eth0:10.0.0.1`.
        iface_name: String,
    }
    let circuits: Vec<&Circuit> =
        circuits.iter().filter(|circuit| circuit.from == database.root).collect();
    let Interfaces { interfaces } = json(vty, "show ip ospf interface json")?;
    let Neighbors { neighbors } = json(vty, "show ip ospf neighbor json")?;
    for (id, entry) in
        neighbors.iter().flat_map(|(id, entries)| entries.iter().map(move |entry| (id, entry)))
    {
        let (interface, own): (&str, &str) =
            entry.iface_name.rsplit_once(':').unwrap_or((&entry.iface_name, ""));
        let is_its = |circuit: &&Circuit| -> bool {
            let unnumbered: bool = interfaces
                .get(interface)
                .is_some_and(|found| found.if_index == circuit.local.to_bits());
            (unnumbered || own.parse() == Ok(circuit.local))
                && (matches!(circuit.to, Peer::Lan(_)) || circuit.to == Peer::Router(id.clone()))
        };
        let is_up: bool =
            entry.nbr_state.starts_with("Full") || entry.nbr_state.starts_with("2-Way");
        database.neighbors.extend(circuits.iter().copied().find(is_its).filter(|_| is_up).map(
            |circuit| Neighbor {
                id: id.clone(),
                interface: interface.to_owned(),
                addresses: vec![entry.iface_address.into()],
                area: circuit.area,
                metric: circuit.metric,
                lan: if let Peer::Lan(lan) = &circuit.to { Some(lan.clone()) } else { None },
            },
        ));
    }
    database.interfaces.extend(interfaces.into_keys());
    Ok(())
}
