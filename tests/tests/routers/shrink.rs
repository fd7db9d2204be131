//! Takes away from a failing case whatever its symptom does not need.

use crate::{
    case::{Case, PortKind, Step},
    judge::{Finding, trial},
    script::Script,
};

/// The smallest case so far that shows the symptom.
pub struct Shrunk {
    pub case: Case,
    pub finding: Finding,
    pub script: Script,
}

pub fn shrink(mut best: Shrunk) -> Shrunk {
    best.attempt(|case, finding| case.steps.truncate(finding.step + 1));
    best.attempt(|case, finding| {
        if let Some(flow) = finding.flow {
            case.flows = vec![case.flows[flow].clone()];
        }
    });
    if best.case.sends_meanwhile {
        best.attempt(|case, _| case.sends_meanwhile = false);
    }
    best.thin_out(|case| &mut case.steps);
    best.thin_out(|case| &mut case.flows);
    best.thin_out(|case| &mut case.setup);
    for step in 0..best.case.steps.len() {
        if matches!(&best.case.steps[step], Step::Change { lines, .. } if lines.len() > 3) {
            best.thin_out(|case| match &mut case.steps[step] {
                Step::Change { lines, .. } => lines,
                _ => unreachable!(),
            });
        }
    }
    best.thin_out(|case| &mut case.options);
    best.thin_out(|case| &mut case.backups);
    best.thin_out(|case| &mut case.ports);
    for port in 0..best.case.ports.len() {
        if best.case.ports[port].kind != PortKind::Veth {
            best.attempt(|case, _| case.ports[port].kind = PortKind::Veth);
        }
    }
    if best.case.flows.iter().any(|flow| flow.quirk.is_some()) {
        best.attempt(|case, _| case.flows.iter_mut().for_each(|flow| flow.quirk = None));
    }
    best
}

impl Shrunk {
    /// Keeps an edit if the symptom stays.
    fn attempt(&mut self, edit: impl FnOnce(&mut Case, &Finding)) {
        let mut case = self.case.clone();
        edit(&mut case, &self.finding);
        if !case.flows.iter().all(|flow| case.ports.iter().any(|port| port.number == flow.port)) {
            return;
        }
        let Ok(trial) = trial(&case) else { return };
        let found = trial.findings.into_iter().find(|it| it.symptom == self.finding.symptom);
        let Some(finding) = found else { return };
        *self = Self { case, finding, script: trial.with_lfa.script };
    }

    /// Tries to do without each half of a list, then each quarter, and so on. It works from the
    /// end, because a command needs only those before it.
    fn thin_out<T>(&mut self, list: impl Fn(&mut Case) -> &mut Vec<T>) {
        let mut size = list(&mut self.case).len();
        while size > 0 {
            size = size.div_ceil(2);
            let mut end = list(&mut self.case).len();
            while end > 0 {
                let start = end.saturating_sub(size);
                self.attempt(|case, _| drop(list(case).drain(start..end)));
                end = start;
            }
            if size == 1 {
                break;
            }
        }
    }
}
