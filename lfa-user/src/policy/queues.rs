//! Traffic control: shapers, filters and tcx programs.

use super::{Answer, Check, Kind, Side};
use crate::kernel::{bpf::Tcx, filters::Qdisc, system::System};

/// What a qdisc has beyond the queue that an interface gets by default. None if it only queues.
fn extra(qdisc: &Qdisc) -> Option<&'static str> {
    match qdisc.kind.as_str() {
        "noqueue" | "noop" | "mq" | "pfifo_fast" => None,
        "pfifo" | "bfifo" => (qdisc.limit == Some(0)).then_some(" with no room"),
        "fq" => qdisc.limit.is_some_and(|rate| rate != u32::MAX).then_some(" with a rate"),
        "fq_codel" | "fq_pie" => qdisc.has_filters.then_some(" with a filter"),
        _ => Some(""),
    }
}

pub fn checks(system: &System) -> Vec<Check<'_>> {
    let mut checks: Vec<Check<'_>> = Vec::new();
    let mut add = |ifindex: u32, side: Side, kind: Kind, what: String| {
        let Some(interface) = system.interfaces.get(&ifindex) else { return };
        checks.push(Check::new(kind, format!("{} has {what}", interface.name), move |packet| {
            Answer::unless_met(packet.may_cross(system, side, |other| other.index == ifindex))
        }));
    };
    for qdisc in &system.filters.qdiscs {
        let Some(extra) = extra(qdisc) else { continue };
        let (sides, kind): (&[Side], Kind) = match qdisc.kind.as_str() {
            "ingress" => (&[Side::Ingress], Kind::Filter),
            "clsact" => (&[Side::Ingress, Side::Egress], Kind::Filter),
            _ => (&[Side::Egress], Kind::Shaper),
        };
        for &side in sides {
            add(qdisc.ifindex, side, kind, format!("the tc qdisc `{}`{extra}", qdisc.kind));
        }
    }
    for &Tcx { ifindex, is_egress } in &system.filters.tcx.foreign {
        let (side, name) =
            if is_egress { (Side::Egress, "egress") } else { (Side::Ingress, "ingress") };
        add(ifindex, side, Kind::Filter, format!("a BPF program on tcx {name}"));
    }
    checks
}
