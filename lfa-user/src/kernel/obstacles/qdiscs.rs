//! Traffic control: shapers, and the qdiscs that hold filters.

use netlink_packet_route::tc::{TcHeader, TcMessage};

use super::{Obstacle, Scope};
use crate::kernel::{
    interfaces::Interfaces,
    netlink::{self, Netlink},
};

const HEADER: usize = 20;
/// What interfaces get by default. These only queue.
const DEFAULTS: [&str; 9] =
    ["noqueue", "noop", "mq", "pfifo_fast", "pfifo", "bfifo", "fq", "fq_codel", "fq_pie"];

pub fn find(netlink: &mut Netlink, interfaces: &Interfaces) -> netlink::Result<Vec<Obstacle>> {
    let qdiscs: Vec<Vec<Obstacle>> =
        netlink.dump(libc::RTM_GETQDISC, &TcMessage::default(), |payload| {
            let name: &String =
                &interfaces.get(&(TcHeader::parse(payload).ok()?.index as u32))?.name;
            let kind: String =
                netlink::read_text(netlink::attribute(payload.get(HEADER..)?, libc::TCA_KIND)?);
            let scopes: Vec<Scope> = match kind.as_str() {
                "ingress" => vec![Scope::Ingress(name.clone())],
                "clsact" => vec![Scope::Ingress(name.clone()), Scope::Egress(name.clone())],
                kind if DEFAULTS.contains(&kind) => return None,
                _ => vec![Scope::Egress(name.clone())],
            };
            let cause: String = format!("{name} has the tc qdisc `{kind}`");
            Some(
                scopes
                    .into_iter()
                    .map(|scope| Obstacle {
                        family: None,
                        scope,
                        firewall: true,
                        cause: cause.clone(),
                    })
                    .collect(),
            )
        })?;
    Ok(qdiscs.concat())
}
