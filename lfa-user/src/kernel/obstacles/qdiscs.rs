//! Traffic control: shapers, and the qdiscs that hold filters, be those their own or a shared block's.

use netlink_packet_route::tc::{TcHandle, TcHeader, TcMessage};

use super::{Kind, Obstacle, Scope};
use crate::kernel::{
    interfaces::Interfaces,
    netlink::{self, Netlink},
};

const HEADER: usize = 20;
const TCA_FQ_FLOW_MAX_RATE: u16 = 7;

struct Qdisc {
    header: TcHeader,
    kind: String,
    options: Vec<u8>,
}

impl Qdisc {
    fn parse(payload: &[u8]) -> Option<Self> {
        let find = |kind: u16| netlink::attribute(payload.get(HEADER..)?, kind);
        Some(Self {
            header: TcHeader::parse(payload).ok()?,
            kind: netlink::read_text(find(libc::TCA_KIND)?),
            options: find(libc::TCA_OPTIONS).unwrap_or_default().to_vec(),
        })
    }

    /// What it has beyond the queue that an interface gets by default. None if it only queues.
    fn extra(&self, netlink: &mut Netlink) -> netlink::Result<Option<&'static str>> {
        Ok(match self.kind.as_str() {
            "noqueue" | "noop" | "mq" | "pfifo_fast" => None,
            "pfifo" | "bfifo" => {
                (netlink::read_u32(&self.options) == Some(0)).then_some(" with no room")
            }
            "fq" => netlink::attribute(&self.options, TCA_FQ_FLOW_MAX_RATE)
                .filter(|rate| netlink::read_u32(rate) != Some(u32::MAX))
                .map(|_| " with a rate"),
            "fq_codel" | "fq_pie" => self.has_filters(netlink)?.then_some(" with a filter"),
            _ => Some(""),
        })
    }

    fn has_filters(&self, netlink: &mut Netlink) -> netlink::Result<bool> {
        // A default qdisc has handle zero, which as a parent names the root and nothing else.
        if self.header.handle == TcHandle::UNSPEC && self.header.parent != TcHandle::ROOT {
            return Ok(false);
        }
        let mut request: TcMessage = TcMessage::default();
        (request.header.index, request.header.parent) = (self.header.index, self.header.handle);
        Ok(!netlink.dump(libc::RTM_GETTFILTER, &request, |_| Some(()))?.is_empty())
    }
}

pub fn find(netlink: &mut Netlink, interfaces: &Interfaces) -> netlink::Result<Vec<Obstacle>> {
    let mut found: Vec<Obstacle> = Vec::new();
    for qdisc in netlink.dump(libc::RTM_GETQDISC, &TcMessage::default(), Qdisc::parse)? {
        let Some(interface) = interfaces.get(&(qdisc.header.index as u32)) else { continue };
        let Some(extra) = qdisc.extra(netlink)? else { continue };
        let (name, kind): (&String, &str) = (&interface.name, &qdisc.kind);
        let scopes: Vec<Scope> = match kind {
            "ingress" => vec![Scope::Ingress(name.clone())],
            "clsact" => vec![Scope::Ingress(name.clone()), Scope::Egress(name.clone())],
            _ => vec![Scope::Egress(name.clone())],
        };
        found.extend(scopes.into_iter().map(|scope| Obstacle {
            family: None,
            scope,
            kind: if matches!(kind, "ingress" | "clsact") { Kind::Filter } else { Kind::Shaper },
            cause: format!("{name} has the tc qdisc `{kind}`{extra}"),
        }));
    }
    Ok(found)
}
