//! Writes a topology in the native format, laid out as a person would.

use std::{
    collections::HashSet,
    fmt::{self, Write},
};

use itertools::Itertools;

use super::sids;
use crate::{
    net::Family,
    topology::{
        AreaId, Areas, End, External, Hierarchy, Igp, Link, Origin, Policy, Prefix, Router,
        RouterId, StubKind, Topology,
    },
};

/// The file's text. Exit routes are written inline.
pub fn to_toml(topology: &Topology) -> String {
    let mut text: String = to_toml_without_routes(topology);
    write_routes(&mut text, topology).expect("a String takes any text");
    text
}

pub fn to_toml_without_routes(topology: &Topology) -> String {
    let mut text: String = String::new();
    write_file(&mut text, topology).expect("a String takes any text");
    text
}

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    format!("[{}]", items.into_iter().map(|item| quoted(&item.to_string())).join(", "))
}

/// An inline table whose keys are routers' names.
fn by_router<'a>(entries: impl Iterator<Item = (&'a str, String)>) -> String {
    let key = |name: &str| -> String {
        let bare: bool =
            name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        if bare { name.to_owned() } else { quoted(name) }
    };
    format!("{{ {} }}", entries.map(|(name, value)| format!("{} = {value}", key(name))).join(", "))
}

fn flag(out: &mut String, key: &str, value: Option<bool>) -> fmt::Result {
    value.map_or(Ok(()), |value| writeln!(out, "{key} = {value}"))
}

fn family_value(family: Family) -> String {
    quoted(&family.to_string().to_lowercase())
}

fn area_key(igp: Igp, area: AreaId) -> String {
    if igp == Igp::Ospf { format!("area = {}", area.0) } else { format!("level = {}", 2 - area.0) }
}

fn from<'a>(topology: &Topology, origins: impl IntoIterator<Item = &'a Origin>) -> String {
    by_router(
        origins.into_iter().map(|origin| (topology.name(origin.router), origin.cost.0.to_string())),
    )
}

fn write_file(out: &mut String, topology: &Topology) -> fmt::Result {
    let hierarchy: &Hierarchy = &topology.hierarchy;
    writeln!(out, "igp = \"{}\"", if topology.igp == Igp::Isis { "isis" } else { "ospf" })?;
    flag(out, "partial", hierarchy.partial.then_some(true))?;
    flag(out, "rfc1583_compatibility", hierarchy.rfc1583_compatibility.then_some(true))?;
    flag(out, "originators_compete", hierarchy.originators_compete.then_some(true))?;
    if topology.policy != Policy::default() {
        write!(out, "\n[policy]\n{}", toml::to_string(&topology.policy).map_err(|_| fmt::Error)?)?;
    }
    for (area, kind) in &hierarchy.stubs {
        let kind: &str = if *kind == StubKind::Stub { "stub" } else { "nssa" };
        writeln!(out, "\n[[area]]\nid = {}\ntype = \"{kind}\"", area.0)?;
    }
    for link in topology.link_ids() {
        write_link(out, topology, topology.link(link))?;
        sids::write_link(out, topology, link)?;
    }
    for link in &hierarchy.virtual_links {
        writeln!(
            out,
            "\n[[virtual_link]]\nends = {}",
            list(link.ends.map(|end| topology.name(end)))
        )?;
        link.transit.map_or(Ok(()), |area| writeln!(out, "area = {}", area.0))?;
    }
    let linked: HashSet<RouterId> =
        topology.links.iter().flat_map(|link| &link.ends).map(|end| end.router).collect();
    for id in topology.router_ids() {
        write_router(out, topology, id, !linked.contains(&id))?;
    }
    for prefix in &topology.prefixes {
        write_prefix(out, topology, prefix)?;
    }
    Ok(())
}

fn write_routes(out: &mut String, topology: &Topology) -> fmt::Result {
    for via in topology.routes.iter().map(|route| route.via).unique() {
        writeln!(out, "\n[[route]]\nvia = {}\nprefixes = [", quoted(topology.name(via)))?;
        for route in topology.routes.iter().filter(|route| route.via == via) {
            writeln!(out, "  \"{}\",", route.network)?;
        }
        writeln!(out, "]")?;
    }
    Ok(())
}

fn write_router(
    out: &mut String,
    topology: &Topology,
    id: RouterId,
    isolated: bool,
) -> fmt::Result {
    let router: &Router = topology.router(id);
    let mut keys: String = String::new();
    flag(&mut keys, "isolated", isolated.then_some(true))?;
    flag(&mut keys, "overload", router.overload.then_some(true))?;
    flag(&mut keys, "ipv6_overload", router.ipv6_overload)?;
    flag(&mut keys, "attached", router.attached)?;
    flag(&mut keys, "border", router.border.then_some(true))?;
    flag(&mut keys, "uncertain", router.uncertain.then_some(true))?;
    router.position.map_or(Ok(()), |place| writeln!(keys, "position = {place:?}"))?;
    topology.sids.routers.get(&id).map_or(Ok(()), |own| sids::write_router(&mut keys, own))?;
    if !keys.is_empty() {
        write!(out, "\n[[router]]\nname = {}\n{keys}", quoted(&router.name))?;
    }
    for origins in router.asbr_summaries.chunk_by(|a, b| a.area == b.area) {
        writeln!(out, "\n[[asbr_summary]]\nasbr = {}", quoted(&router.name))?;
        writeln!(
            out,
            "area = {}\nfrom = {}",
            origins[0].area.unwrap_or_default().0,
            from(topology, origins)
        )?;
    }
    Ok(())
}

fn write_prefix(out: &mut String, topology: &Topology, prefix: &Prefix) -> fmt::Result {
    for origins in prefix.origins.chunk_by(|a, b| (a.area, a.inter_area) == (b.area, b.inter_area))
    {
        writeln!(
            out,
            "\n[[prefix]]\nprefix = \"{}\"\nfrom = {}",
            prefix.network,
            from(topology, origins)
        )?;
        origins[0].area.map_or(Ok(()), |area| writeln!(out, "{}", area_key(topology.igp, area)))?;
        flag(out, "inter_area", origins[0].inter_area.then_some(true))?;
        topology
            .sids
            .prefixes
            .get(&prefix.network)
            .map_or(Ok(()), |sid| sids::write_prefix(out, sid))?;
    }
    for &External { asbr, cost, type_2, nssa, p_bit, forwarding_address } in &prefix.externals {
        writeln!(out, "\n[[external]]\nprefix = \"{}\"", prefix.network)?;
        writeln!(out, "from = {}", from(topology, [&Origin::new(asbr, cost)]))?;
        writeln!(out, "metric_type = {}", if type_2 { 2 } else { 1 })?;
        if let Some(area) = nssa {
            writeln!(out, "lsa_type = 7\narea = {}\np_bit = {p_bit}", area.0)?;
        }
        forwarding_address
            .map_or(Ok(()), |address| writeln!(out, "forwarding_address = \"{address}\""))?;
    }
    Ok(())
}

fn write_link(out: &mut String, topology: &Topology, link: &Link) -> fmt::Result {
    let names: Vec<&str> = link.ends.iter().map(|end| topology.name(end.router)).collect();
    let metrics = |family: Family| -> String {
        let metrics: Vec<u32> = link.ends.iter().map(|end| end.metric_in(family).0).collect();
        match metrics[..] {
            _ if link.lan => format!(
                "metrics = {}",
                by_router(names.iter().copied().zip(metrics.iter().map(u32::to_string)))
            ),
            [there, back] if there == back => format!("metric = {there}"),
            _ => format!("metric = {metrics:?}"),
        }
    };
    if link.lan {
        writeln!(out, "\n[[lan]]\n{}", metrics(Family::V4))?;
    } else {
        writeln!(out, "\n[[link]]\nends = {}\n{}", list(&names), metrics(Family::V4))?;
    }
    if link.ends.iter().any(|end| end.ipv6_metric.is_some()) {
        writeln!(out, "ipv6_{}", metrics(Family::V6))?;
    }
    match link.areas {
        Areas::One(AreaId::BACKBONE) => {}
        Areas::One(area) => writeln!(out, "{}", area_key(topology.igp, area))?,
        Areas::BothLevels => writeln!(out, "level = [1, 2]")?,
    }
    for (key, family) in [("family", link.only), ("uncertain", link.uncertain)] {
        family.map_or(Ok(()), |family| writeln!(out, "{key} = {}", family_value(family)))?;
    }
    match link
        .ends
        .iter()
        .filter(|end| end.excluded)
        .map(|end| topology.name(end.router))
        .collect_vec()
    {
        all if all.len() == link.ends.len() => writeln!(out, "exclude = true")?,
        some if !some.is_empty() => writeln!(out, "exclude = {}", list(some))?,
        _ => {}
    }
    if link.lan || link.name != names.join("-") {
        writeln!(out, "name = {}", quoted(&link.name))?;
    }
    if !link.srlgs.is_empty() {
        writeln!(out, "srlg = {:?}", link.srlgs)?;
    }
    let mut per_end = |key: &str, value: fn(&End) -> Option<String>| -> fmt::Result {
        let given =
            link.ends.iter().filter_map(|end| Some((topology.name(end.router), value(end)?)));
        let mut given = given.peekable();
        if given.peek().is_none() { Ok(()) } else { writeln!(out, "{key} = {}", by_router(given)) }
    };
    per_end("addresses", |end| (!end.addresses.is_empty()).then(|| list(&end.addresses)))?;
    per_end("interfaces", |end| end.interface.as_deref().map(quoted))?;
    per_end("ports", |end| (!end.ports.is_empty()).then(|| format!("{:?}", end.ports)))?;
    per_end("without", |end| end.lacks.map(family_value))?;
    per_end("exclude_backups", |end| {
        (!end.excluded_backups.is_empty()).then(|| list(&end.excluded_backups))
    })
}
