//! Segment routing in the text of an LSP (RFC 8667, RFC 9352). Each SID's line follows that of the
//! neighbour or prefix that it is for. Only those of the plain shortest-path algorithm count.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

use super::isis_reachability::Reachability;
use crate::{
    igp::database::{AdjacencyClaim, Database},
    net,
    topology::{
        AreaId,
        sids::{AdjacencySids, Flavors, LABELS, Php, PrefixSid, RouterSids, Structure},
    },
};

/// The word after `key`.
fn after<'a>(line: &'a str, key: &str) -> Option<&'a str> {
    line.split_once(key)?.1.split([' ', ',']).find(|word| !word.is_empty())
}

struct Reader<'a> {
    database: &'a mut Database,
    area: AreaId,
    id: &'a str,
    subject: Option<Reachability<'a>>,
    /// The prefixes that the router advertises for plain routing.
    routed: Vec<IpNet>,
    /// The locator that the lines are about is the router's own, and of the plain algorithm.
    is_plain_locator: bool,
    /// The End SID that the lines are about is compressed.
    is_compressed: bool,
    /// A SID that ends tunnels for IPv6 alone.
    decap_ipv6: Option<Ipv6Addr>,
}

/// `lines` are those of a router's own LSPs, without its pseudonodes'. Returns those that are not
/// understood.
pub fn read<'a>(
    database: &mut Database,
    area: AreaId,
    id: &str,
    lines: &[&'a str],
) -> Vec<&'a str> {
    let has_locator: bool = lines.iter().any(|line| line.contains("SRv6 Locator: "));
    let claims = lines.iter().filter(|_| has_locator).filter_map(|line| Reachability::parse(line));
    let routed: Vec<IpNet> = claims.filter_map(|claim| claim.target.parse().ok()).collect();
    let mut reader: Reader<'_> = Reader {
        database,
        area,
        id,
        subject: None,
        routed,
        is_plain_locator: false,
        is_compressed: false,
        decap_ipv6: None,
    };
    let is_unread = |&(at, line): &(usize, &'a str)| {
        reader.line(line.trim(), lines.get(at + 1).unwrap_or(&"")).is_none()
    };
    let unread: Vec<&str> =
        lines.iter().copied().enumerate().filter(is_unread).map(|(_, line)| line).collect();
    if let Some(sid) = reader.decap_ipv6.filter(|_| reader.own().decap_ipv4.is_some()) {
        reader.own().decap.get_or_insert(sid);
    }
    unread
}

/// Those of a behaviour such as `uN PSP/USD`, if it is one of two.
fn flavors(behavior: &str, names: [&str; 2]) -> Option<Flavors> {
    let (name, rest): (&str, &str) = behavior.split_once(' ').unwrap_or((behavior, ""));
    names.contains(&name).then(|| Flavors {
        psp: rest.contains("PSP"),
        usd: rest.contains("USD"),
        next_csid: false,
    })
}

impl<'a> Reader<'a> {
    fn own(&mut self) -> &mut RouterSids {
        self.database.sids.entry(self.id.to_owned()).or_default()
    }

    fn line(&mut self, line: &'a str, next: &str) -> Option<()> {
        let is_plain: bool =
            after(line, "Algorithm:").is_none_or(|name| ["0", "SPF"].contains(&name));
        match line.split_once(':').map_or(line, |(key, _)| key) {
            key if key.ends_with(" Reachability") => self.subject = Reachability::parse(line),
            "TE Router ID" | "IPv6 TE Router ID" => {
                let address: IpAddr = after(line, "ID:")?.parse().ok()?;
                let addresses: &mut Vec<IpAddr> = &mut self.own().addresses;
                addresses.extend((!addresses.contains(&address)).then_some(address));
            }
            "Segment Routing" => {
                let (first, count): (u32, u32) =
                    (after(line, "Base:")?.parse().ok()?, after(line, "Range:")?.parse().ok()?);
                let last: u32 = first.checked_add(count.checked_sub(1)?)?;
                self.own().srgb =
                    (LABELS.contains(&first) && LABELS.contains(&last)).then_some(first..=last);
            }
            "SR Prefix-SID Index" if is_plain => self.prefix(line)?,
            "Adjacency-SID" | "Lan-Adjacency-SID" if line.contains("V:1") => {
                let mut labels: [Option<u32>; 2] = [None; 2];
                labels[usize::from(line.contains("F:1"))] =
                    Some(after(line, "SID:")?.parse().ok()?).filter(|label| LABELS.contains(label));
                self.adjacency(
                    after(next, "Neighbor-ID:").filter(|_| line.starts_with("Lan")),
                    AdjacencySids { labels, ..AdjacencySids::default() },
                )?;
            }
            // Nothing is packed after a compressed one. FRR has Linux shift it by too little.
            "SRv6 End.X SID" | "SRv6 Lan End.X SID" if is_plain => {
                let behavior: &str = line.split_once("Behavior: ")?.1.split(',').next()?;
                let end_x: Option<Ipv6Addr> = Some(after(line, "SID:")?.parse().ok()?);
                if let Some(flavors) = flavors(behavior, ["End.X", "uA"]) {
                    self.adjacency(
                        after(line, "Neighbor-ID:"),
                        AdjacencySids { labels: [None; 2], end_x, flavors },
                    )?;
                }
            }
            // Its algorithm is not printed, but only a plain one's locator is also advertised as a
            // prefix (RFC 9352 section 5).
            "SRv6 Locator" => {
                let locator: IpNet = after(line, "Locator:")?.parse().ok()?;
                self.is_plain_locator = self.routed.contains(&locator) && !line.contains("D-flag");
            }
            "SRv6 End SID Endpoint Behavior" if self.is_plain_locator => self.end(line)?,
            "SRv6 SID Structure Locator Block length"
                if std::mem::take(&mut self.is_compressed) =>
            {
                let length = |key: &str| after(line, key)?.parse::<u8>().ok();
                let found: Option<Structure> =
                    Structure::new([length("Block length:")?, length("Node length:")?, 0]);
                let own: &mut RouterSids = self.own();
                (own.flavors.next_csid, own.structure) =
                    (found.is_some(), found.unwrap_or_default());
            }
            _ => {}
        }
        Some(())
    }

    fn end(&mut self, line: &str) -> Option<()> {
        let (behavior, sid): (&str, &str) =
            line.split_once("Behavior: ")?.1.split_once(", SID value: ")?;
        let sid: Option<Ipv6Addr> = Some(sid.parse().ok()?);
        self.is_compressed = false;
        match (behavior, flavors(behavior, ["End", "uN"])) {
            ("End.DT46" | "uDT46", _) => self.own().decap = sid,
            ("End.DT4" | "uDT4", _) => self.own().decap_ipv4 = sid,
            ("End.DT6" | "uDT6", _) => self.decap_ipv6 = sid,
            (_, Some(flavors))
                if self.own().end.is_none() || flavors.usd && !self.own().flavors.usd =>
            {
                (self.own().end, self.own().flavors) = (sid, flavors);
                self.is_compressed = behavior.starts_with("uN");
            }
            _ => {}
        }
        Some(())
    }

    fn prefix(&mut self, line: &str) -> Option<()> {
        let has = |flag: &str| line.split(' ').any(|word| word == flag);
        let php: Php = if has("EXPLICIT-NULL") {
            Php::ExplicitNull
        } else if has("NO-PHP") {
            Php::Keep
        } else {
            Php::Pop
        };
        let sid: PrefixSid = PrefixSid { index: after(line, "Index:")?.parse().ok()?, php };
        let network = net::parse_prefix(self.subject.as_ref()?.target).ok()?.trunc();
        // A border router passes another level's SID on, and needs the label itself.
        if has("READVERTISED") {
            self.database.prefix_sids.entry(network).or_insert(PrefixSid { php: Php::Keep, ..sid });
            return Some(());
        }
        self.database.prefix_sids.insert(network, sid);
        if has("NODE") {
            self.own().node[net::family(network.addr()) as usize].get_or_insert(sid);
        }
        Some(())
    }

    /// On a LAN, the subject is the pseudonode and the neighbour is named.
    fn adjacency(&mut self, neighbor: Option<&str>, sids: AdjacencySids) -> Option<()> {
        let &Reachability { target, metric, .. } = self.subject.as_ref()?;
        let to: String = neighbor.or(target.strip_suffix(".00")).unwrap_or_default().to_owned();
        let claim: AdjacencyClaim = AdjacencyClaim {
            area: self.area,
            lan: neighbor.map(|_| target.to_owned()),
            metric,
            sids,
        };
        self.database.adjacency_sids.entry((self.id.to_owned(), to)).or_default().push(claim);
        Some(())
    }
}
