//! Traffic control: qdiscs, and the filters that they hold, be those their own or a shared block's.

use netlink_packet_route::tc::{TcHandle, TcHeader, TcMessage};

use crate::kernel::netlink::{self, Netlink, attribute, attributes, read_text, read_u32};

const HEADER: usize = 20;
const TCA_FQ_FLOW_MAX_RATE: u16 = 7;
const TCA_ACT_KIND: u16 = 1;
/// The parent of an `ingress` or `clsact` qdisc's filters for arriving packets.
const INGRESS_FILTERS: TcHandle = TcHandle { major: 0xffff, minor: 0xfff2 };
/// The classifiers that only match, each with the attribute that lists its actions.
const CLASSIFIERS: [(&str, u16); 5] =
    [("u32", 7), ("flower", 3), ("matchall", 2), ("basic", 3), ("fw", 4)];

#[derive(Clone, Debug, Default)]
pub struct Qdisc {
    pub ifindex: u32,
    pub kind: String,
    /// A FIFO's length, or the most that `fq` lets a flow send.
    pub limit: Option<u32>,
    /// Read only for a fair queue, and for the arriving packets of `ingress` and `clsact`.
    pub has_filters: bool,
    /// The kinds of those filters' actions, and of the classifiers that may act themselves.
    pub actions: Vec<String>,
}

/// The kind and the options of a qdisc or a filter.
fn parts(payload: &[u8]) -> Option<(String, &[u8])> {
    let find = |kind: u16| attribute(payload.get(HEADER..)?, kind);
    Some((read_text(find(libc::TCA_KIND)?), find(libc::TCA_OPTIONS).unwrap_or_default()))
}

fn parse(payload: &[u8]) -> Option<(TcHeader, Qdisc)> {
    let (header, (kind, options)) = (TcHeader::parse(payload).ok()?, parts(payload)?);
    let limit: Option<u32> = match kind.as_str() {
        "pfifo" | "bfifo" => read_u32(options),
        "fq" => attribute(options, TCA_FQ_FLOW_MAX_RATE).and_then(read_u32),
        _ => None,
    };
    let ifindex: u32 = header.index as u32;
    Some((header, Qdisc { ifindex, kind, limit, ..Qdisc::default() }))
}

fn actions(filter: &[u8]) -> Option<Vec<String>> {
    let (kind, options): (String, &[u8]) = parts(filter)?;
    let Some(&(_, list)) = CLASSIFIERS.iter().find(|(name, _)| *name == kind) else {
        return Some(vec![kind]);
    };
    let all = attributes(attribute(options, list).unwrap_or_default());
    Some(
        all.map(|(_, action)| read_text(attribute(action, TCA_ACT_KIND).unwrap_or_default()))
            .collect(),
    )
}

pub fn read(netlink: &mut Netlink) -> netlink::Result<Vec<Qdisc>> {
    let mut all: Vec<Qdisc> = Vec::new();
    for (header, mut qdisc) in netlink.dump(libc::RTM_GETQDISC, &TcMessage::default(), parse)? {
        let parent: Option<TcHandle> = match qdisc.kind.as_str() {
            "ingress" | "clsact" => Some(INGRESS_FILTERS),
            // A default qdisc has handle zero, which as a parent names the root and nothing else.
            _ if header.handle == TcHandle::UNSPEC && header.parent != TcHandle::ROOT => None,
            "fq_codel" | "fq_pie" => Some(header.handle),
            _ => None,
        };
        if let Some(parent) = parent {
            let mut request: TcMessage = TcMessage::default();
            (request.header.index, request.header.parent) = (header.index, parent);
            let filters: Vec<Vec<String>> =
                netlink.dump(libc::RTM_GETTFILTER, &request, actions)?;
            (qdisc.has_filters, qdisc.actions) = (!filters.is_empty(), filters.concat());
        }
        all.push(qdisc);
    }
    Ok(all)
}
