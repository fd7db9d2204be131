//! Holds the run with `lfa` against the run without it.
//!
//! While no link is cut, the two must agree in every frame and every counter. After a cut, `lfa`
//! must deliver what the kernel delivers, and may deliver more only where a kernel whose routes
//! have moved to the backup would.

use std::cell::OnceCell;

use crate::{
    addresses::{PORTS, UPLINKS},
    case::{Case, Flow, Protocol, Step},
    packet::Frame,
    run::{Observation, Role, Transcript, run},
    traffic::Outcome,
};

#[derive(Clone)]
pub struct Finding {
    pub symptom: &'static str,
    pub step: usize,
    /// The place in the case of the flow that shows it.
    pub flow: Option<usize>,
    pub detail: String,
    /// Whether `lfa` had only a set time to get it right, which a busy machine may not have given it.
    pub is_timed: bool,
}

pub struct Trial {
    pub findings: Vec<Finding>,
    pub with_lfa: Transcript,
}

/// Fails if the case has a command that is refused.
pub fn trial(case: &Case) -> Result<Trial, String> {
    let with_lfa = run(case, Role::WithLfa)?;
    let control = run(case, Role::Control(&with_lfa))?;
    let (second_control, rerouted) = Default::default();
    let judge = Judge { case, with_lfa: &with_lfa, control: &control, second_control, rerouted };
    Ok(Trial { findings: judge.findings(), with_lfa })
}

struct Judge<'a> {
    case: &'a Case,
    with_lfa: &'a Transcript,
    control: &'a Transcript,
    /// Run only if a flow differs.
    second_control: OnceCell<Transcript>,
    /// By the port that the routes move to. Each is run only if a packet needs explaining.
    rerouted: [OnceCell<Option<Transcript>>; PORTS.len()],
}

/// A symptom and its detail.
type Difference = (&'static str, String);

fn contrast(expected: &Outcome, got: &Outcome) -> String {
    let list = |outcome: &Outcome| match &outcome.frames[..] {
        [] => "nothing".to_owned(),
        frames => frames.iter().map(Frame::to_string).collect::<Vec<_>>().join("\n             "),
    };
    format!("its {:?}\nwithout lfa: {}\nwith lfa:    {}", got.turn, list(expected), list(got))
}

fn frame_difference(expected: &Outcome, got: &Outcome) -> Option<Difference> {
    if expected.frames == got.frames {
        return None;
    }
    let symptom = match (expected.forwarded(), got.forwarded()) {
        (Some(_), None) => "a packet is lost",
        (None, Some(_)) => "a packet passes that the kernel does not forward",
        (None, None) => "the router's own answer differs",
        (Some(a), Some(b)) if a.port != b.port => "a packet leaves by another port",
        (Some(a), Some(b)) if a.from.0 != got.source && b.from.0 == got.source => {
            "a packet leaves untranslated"
        }
        (Some(a), Some(b)) if (a.from, a.to) != (b.from, b.to) => {
            "a packet is translated differently"
        }
        (Some(_), Some(_)) => "a packet leaves with other bytes",
    };
    Some((symptom, contrast(expected, got)))
}

/// One flow's packets in all rounds of an observation.
fn outcomes(observation: &Observation, flow: usize) -> impl Iterator<Item = &Outcome> {
    observation.rounds.iter().flat_map(move |round| &round[flow])
}

impl Judge<'_> {
    /// Ends with the first observation whose frames differ, since the two routers' connections may
    /// differ from there on. Each symptom is given once, for the plainest flow that shows it.
    fn findings(&self) -> Vec<Finding> {
        let mut findings: Vec<Finding> = Vec::new();
        let mut flows: Vec<usize> = (0..self.case.flows.len()).collect();
        flows.sort_by_key(|&flow| self.case.flows[flow].quirk.is_some());
        for (at, got) in self.with_lfa.observations.iter().enumerate() {
            let expected = &self.control.observations[at];
            let is_timed = got.cut.is_some()
                || match &self.case.steps[got.step] {
                    Step::Change { grace, .. } => !grace.is_zero(),
                    step => matches!(step, Step::Capture(_)),
                };
            let mut note = |flow: Option<usize>, (symptom, detail): Difference| {
                if findings.iter().all(|finding| finding.symptom != symptom) {
                    findings.push(Finding { symptom, step: got.step, flow, detail, is_timed });
                }
            };
            let mut frames_differ = false;
            for &flow in &flows {
                let pairs = || outcomes(expected, flow).zip(outcomes(got, flow));
                let difference = match got.cut {
                    Some(cut) => self.repair_difference(at, flow, cut),
                    None => pairs().find_map(|(a, b)| frame_difference(a, b)),
                };
                if let Some(difference) = difference.filter(|_| self.is_repeatable(at, flow)) {
                    frames_differ = true;
                    note(Some(flow), difference);
                } else if got.cut.is_none()
                    && let Some((a, b)) = pairs().find(|(a, b)| a.captured != b.captured)
                {
                    let detail = format!(
                        "it sees {} frames of the {:?}, not {}",
                        b.captured, b.turn, a.captured
                    );
                    note(Some(flow), ("a capture sees other frames", detail));
                }
            }
            if frames_differ {
                return findings;
            }
            for difference in self.state_differences(at) {
                note(None, difference);
            }
        }
        if let Some((step, symptom, log)) = self.with_lfa.breakdown.clone() {
            findings.push(Finding { symptom, step, flow: None, detail: log, is_timed: false });
        }
        findings
    }

    /// Whether the kernel alone does the same twice. It draws a random port where NAT finds one taken.
    fn is_repeatable(&self, at: usize, flow: usize) -> bool {
        let second = self
            .second_control
            .get_or_init(|| run(self.case, Role::Control(self.with_lfa)).unwrap());
        let [first, second] = [self.control, second]
            .map(|run| outcomes(&run.observations[at], flow).map(|it| &it.frames));
        first.eq(second)
    }

    fn state_differences(&self, at: usize) -> Vec<Difference> {
        let (expected, got) = (&self.control.observations[at], &self.with_lfa.observations[at]);
        let mut differences = Vec::new();
        if got.cut.is_none()
            && let Some((rule, counts)) = expected
                .counted
                .iter()
                .find(|(rule, counts)| got.counted.get(*rule) != Some(counts))
        {
            let detail = format!(
                "{rule} counts {:?} packets and bytes, not {counts:?}",
                got.counted.get(rule)
            );
            differences.push(("a rule's counter differs", detail));
        }
        if let (None, Some(refusal)) = (&expected.refusal, &got.refusal) {
            differences.push(("a command is refused", refusal.clone()));
        }
        if expected.offloading != got.offloading {
            let detail =
                format!("TSO is on for {:?}, not {:?}", got.offloading, expected.offloading);
            differences.push(("a neighbour loses an offload", detail));
        }
        if expected.configuration != got.configuration {
            let [a, b] = [expected, got].map(|it| &it.configuration);
            let detail = format!("only without lfa: {:?}\nonly with lfa: {:?}", a - b, b - a);
            differences.push(("the router's configuration differs", detail));
        }
        differences
    }

    fn repair_difference(&self, at: usize, flow: usize, cut: usize) -> Option<Difference> {
        let (expected, got) = (&self.control.observations[at], &self.with_lfa.observations[at]);
        let Flow { is_short, protocol, .. } = self.case.flows[flow];
        let whole = self.with_lfa.observations[..at].iter().rfind(|it| it.cut.is_none());
        let before =
            whole.and_then(|it| it.rounds.last()?[flow].first()?.forwarded()).filter(|_| !is_short);
        let (kernel, with_lfa) = (&expected.rounds.last()?[flow], &got.rounds.last()?[flow]);

        let (kernel_first, first) = (kernel.first()?, with_lfa.first()?);

        // A TCP connection does not survive a new source address, so its packets are of no use.
        let is_broken = protocol == Protocol::Tcp
            && before.zip(kernel_first.forwarded()).is_some_and(|(a, b)| a.from != b.from);
        for outcome in kernel.iter().filter(|outcome| outcome.forwarded().is_some() && !is_broken) {
            if !outcomes(got, flow).any(|it| it.turn == outcome.turn && it.forwarded().is_some()) {
                return Some((
                    "a packet is lost during a repair",
                    contrast(outcome, with_lfa.last()?),
                ));
            }
        }
        if let (Some(before), Some(stays), Some(now)) =
            (before, kernel_first.forwarded(), first.forwarded())
            && before.port == stays.port
            && before.port != now.port
        {
            return Some(("a flow leaves a healthy port", contrast(kernel_first, first)));
        }
        for outcome in outcomes(got, flow) {
            let Some(frame) = outcome.forwarded() else { continue };
            let is_alike = |other: &Outcome| {
                other.turn.is_answer() == outcome.turn.is_answer()
                    && other.forwarded().is_some_and(|it| {
                        it.port == frame.port
                            && (frame.from.0 != outcome.source || it.from.0 == other.source)
                    })
            };
            let explains = |run: &Transcript| outcomes(&run.observations[at], flow).any(is_alike);
            let mut others = UPLINKS.iter().filter(|&&port| port != cut);
            if !explains(self.control)
                && !others.any(|&port| self.rerouted(port).is_some_and(explains))
            {
                let detail =
                    format!("its {:?}, which no kernel sends there so: {frame}", outcome.turn);
                return Some(("a repair leaks a packet", detail));
            }
        }
        None
    }

    /// None if the router lacks that port.
    fn rerouted(&self, port: usize) -> Option<&Transcript> {
        let role = Role::Rerouted(self.with_lfa, port);
        self.rerouted[port].get_or_init(|| run(self.case, role).ok()).as_ref()
    }
}
