//! Prints the [plan](crate::ports) that `lfa run` would carry out.

use std::collections::BTreeSet;

use super::{Findings, Level};
use crate::{
    fib::bpf::{Attachments, Peers},
    kernel::system::System,
    model::Role,
    ports::{
        self, Action, Attachment, Coverage, Demands, Mode, Outcome, Plan, Remark, State, Work,
        bypass_warnings, monitor_warning,
    },
};

/// The router that the ports are checked for.
pub struct Intent<'a> {
    pub coverage: &'a Coverage,
    pub demands: Demands,
    /// The ports on which `lfa run` would fail rather than do without XDP.
    pub needed: &'a [u32],
    pub attachments: Attachments,
}

impl Findings {
    /// For those of one VRF. Afterwards `system` shows the cards as they would be with the program.
    pub(super) fn ports(&mut self, system: &mut System, intent: &Intent<'_>) {
        let Intent { coverage, demands, needed, attachments } = intent;
        let mut peers: Peers = Peers::open();
        let mut state: State = State {
            reads_memory: peers.reads_memory(),
            peers: peers.offloads(system),
            ..attachments.state()
        };
        let start: Plan = ports::plan(system, coverage, demands, &state);
        let needed =
            needed.iter().flat_map(|it| system.interfaces[it].receivers(&system.interfaces));
        let needed: BTreeSet<u32> = needed.map(|host| host.index).collect();
        for attachment @ Attachment { ifindex, name, outcome, .. } in &start.attachments {
            match outcome {
                Outcome::Program(work) => self.attachment(system, attachment, work),
                Outcome::Impossible(why) if needed.contains(ifindex) => {
                    self.add(Level::Error, name, why)
                }
                Outcome::Impossible(_) | Outcome::Withheld(_) => {}
            }
        }
        let modes = start.attachments.iter().filter_map(|it| Some((it.ifindex, it.work()?.mode)));
        ports::assume_done(system, &mut state, &modes.collect::<Vec<(u32, Mode)>>());
        self.forwarding(system, intent, &ports::plan(system, coverage, demands, &state));
    }

    fn attachment(&mut self, system: &System, attachment: &Attachment, work: &Work) {
        let (name, mode): (&str, Mode) = (&attachment.name, work.mode);
        let mtu: u32 = system.interfaces[&attachment.ifindex].mtu;
        let (level, text): (Level, String) = match &work.remark {
            _ if matches!(work.action, Action::Keep | Action::Replace) => {
                (Level::Ok, format!("it has this router's program, and stays in {mode} mode"))
            }
            Some(Remark::Fallback(why)) if why.contains("; ") => {
                (Level::Warning, format!("it gets generic mode, which is slower: {why}"))
            }
            Some(Remark::Fallback(why)) => (
                Level::Warning,
                format!("it gets generic mode, which is slower: {why}; nothing, unless its traffic needs XDP's full speed"),
            ),
            Some(Remark::SparesPeer) => (
                Level::Ok,
                "as a link or an --interface it gets generic mode, so that its veth peer keeps TCP segmentation offload (for native mode, run `ethtool -K PEER tx off`)".to_owned(),
            ),
            Some(Remark::PeerMustSegment) => (
                Level::Warning,
                "it gets native mode for this router's labels, SIDs or multicast, which switches its veth peer's TCP segmentation offload off; allow for the peer's extra CPU".to_owned(),
            ),
            Some(Remark::Uncertain) => (
                Level::Warning,
                "this kernel does not tell whether its driver has native XDP; see `lfa status` once lfa runs".to_owned(),
            ),
            None if mode == Mode::Generic => (Level::Ok, "it gets generic mode, as asked".to_owned()),
            None => (Level::Ok, format!("its driver has native XDP at its MTU of {mtu}, so it gets native mode")),
        };
        self.add(level, name, &text);
        if let Some(finding) = self.findings.last_mut() {
            finding.mode = Some(mode);
        }
        if work.keeps_tags {
            self.add(
                Level::Ok,
                name,
                "rxvlan is switched off while lfa runs, so that XDP sees VLAN tags",
            );
        }
        if work.resets {
            let is_known: bool =
                system.nics.get(&attachment.ifindex).is_some_and(|nic| nic.is_known);
            let verb: &str = if is_known { "resets" } else { "may reset" };
            let text: String = format!(
                "starting or stopping lfa {verb} it if it is a link or an --interface, and restarting does not; allow for its link to be down for some seconds"
            );
            self.add(Level::Warning, name, &text);
        }
    }

    /// `plan` is for the time when every port has its program.
    fn forwarding(&mut self, system: &System, intent: &Intent<'_>, plan: &Plan) {
        let mut warnings: BTreeSet<String> =
            bypass_warnings(&intent.demands.policy, intent.coverage);
        for (ifindex, _) in plan.ports.iter().filter(|(_, port)| port.role > Role::Found) {
            let interface = &system.interfaces[ifindex];
            if !interface.carrier {
                self.add(
                    Level::Warning,
                    &interface.name,
                    "it has no carrier; set it up, and check its cable",
                );
            }
            warnings.extend(monitor_warning(interface, &system.interfaces));
        }
        let by_kernel: BTreeSet<&u32> = plan.ingress.iter().flat_map(|it| &it.by_kernel).collect();
        for ifindex in by_kernel {
            if plan
                .ports
                .get(ifindex)
                .is_none_or(|port| port.role < Role::Edge && port.mode.is_none())
            {
                let text: &str = "it is neither a link nor an --interface and gets no XDP, so the kernel forwards what arrives there";
                self.add(Level::Ok, &system.interfaces[ifindex].name, text);
            }
        }
        let subject: String = Self::subject("forwarding", system.vrf.as_ref().map(|vrf| &vrf.name));
        for text in &warnings {
            self.add(Level::Warning, &subject, text);
        }
        if plan.reasons.is_empty() {
            self.add(
                Level::Ok,
                &subject,
                "no firewall rule, offload or setting keeps traffic from XDP",
            );
        }
        for reason in &plan.reasons {
            self.add(Level::Warning, &subject, &format!("left to the kernel: {reason}"));
        }
    }
}
