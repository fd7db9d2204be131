//! Segment routing in the text of an LSP (RFC 8667, RFC 9352). Each SID's line follows that of the
//! neighbour or prefix that it is for. Only those of the plain shortest-path algorithm count.

use std::net::{IpAddr, Ipv6Addr};

use anyhow::{Context, Result};

use super::isis_reachability::Reachability;
use crate::{
    igp::database::{AdjacencyClaim, Database},
    net,
    topology::{
        AreaId,
        sids::{AdjacencySids, LABELS, Php, PrefixSid, RouterSids},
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
    /// The locator that the lines are about is of another algorithm.
    is_flexible: bool,
}

/// `lines` are those of a router's own LSPs, without its pseudonodes'.
pub fn read<'a>(
    database: &'a mut Database,
    area: AreaId,
    id: &'a str,
    lines: &[&'a str],
) -> Result<()> {
    let mut reader: Reader<'_> = Reader { database, area, id, subject: None, is_flexible: false };
    for (at, line) in lines.iter().map(|line| line.trim()).enumerate() {
        reader
            .line(line, lines.get(at + 1).unwrap_or(&""))
            .with_context(|| format!("this line is not understood: {line:.120}"))?;
    }
    Ok(())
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
                    AdjacencySids { labels, end_x: None },
                )?;
            }
            "SRv6 End.X SID" | "SRv6 Lan End.X SID"
                if is_plain && after(line, "Behavior:")?.starts_with("End.X") =>
            {
                let end_x: Option<Ipv6Addr> = Some(after(line, "SID:")?.parse().ok()?);
                self.adjacency(
                    after(line, "Neighbor-ID:"),
                    AdjacencySids { labels: [None; 2], end_x },
                )?;
            }
            "SRv6 Locator" => self.is_flexible = !is_plain,
            "SRv6 End SID Endpoint Behavior" if !self.is_flexible => {
                let (behavior, sid): (&str, &str) =
                    line.split_once("Behavior: ")?.1.split_once(", SID value: ")?;
                let sid: Option<Ipv6Addr> = Some(sid.parse().ok()?);
                let own: &mut RouterSids = self.own();
                match behavior {
                    "End.DT46" => own.decap = sid,
                    _ if behavior.contains("USD") => {
                        (own.end, own.decap) = (sid, own.decap.or(sid))
                    }
                    "End" => own.end = sid,
                    _ => {}
                }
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
