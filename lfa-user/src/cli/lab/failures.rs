//! The lab's options for what fails, and when.

use std::time::Duration;

use anyhow::Result;
use clap::{Args, value_parser};

use crate::{
    cli::{planning, values::parse_wait},
    error::bad_input,
    lab::{Event, MAX_PROBES, Schedule},
    topology::{Element, Failure, Topology},
};

#[derive(Args)]
#[command(next_help_heading = "Failures")]
pub struct Failures {
    /// The link or LAN to cut; may be repeated, as the next two may
    #[arg(long, value_name = "LINK")]
    pub cut: Vec<String>,
    /// Fail this whole router
    #[arg(long, value_name = "ROUTER")]
    fail_router: Vec<String>,
    /// Cut every link in this shared-risk group
    #[arg(long, value_name = "NUMBER")]
    srlg: Vec<String>,
    /// Fail those this many times in one stream, and mend them in between
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=10_000))]
    flaps: u32,
    /// The time from one flap to the next
    #[arg(long, value_name = "TIME", default_value = "200ms", value_parser = parse_wait, requires = "flaps")]
    flap_period: Duration,
    /// At this time, `cut` or `mend` a link, router:NAME or srlg:NUMBER; may be repeated
    #[arg(long, value_names = ["TIME", "ACTION", "WHAT"], num_args = 3)]
    at: Vec<String>,
}

impl Failures {
    /// What fails at the start.
    pub fn failure(&self, topology: &Topology) -> Result<Failure> {
        planning::failure(topology, [&self.cut, &self.fail_router, &self.srlg])
    }

    /// `rate` is in probes a second.
    pub fn schedule(&self, topology: &Topology, rate: u32) -> Result<Schedule> {
        let event = |[time, action, what]: &[String; 3]| -> Result<Event> {
            if !["cut", "mend"].contains(&action.as_str()) {
                return Err(bad_input!("--at {time} {action}: the action is `cut` or `mend`"));
            }
            let at: Duration =
                parse_wait(time).map_err(|cause| bad_input!("--at {time}: {cause}"))?;
            Ok(Event { at, element: Element::find(topology, what)?, fails: action == "cut" })
        };
        let events: Vec<Event> = self.at.as_chunks().0.iter().map(event).collect::<Result<_>>()?;
        let end: Duration =
            events.iter().map(|event| event.at).fold(self.flap_period * (self.flaps - 1), Ord::max);
        let longest: u64 = MAX_PROBES as u64 / u64::from(rate) - 2;
        if end.as_secs() >= longest {
            return Err(bad_input!("at this --rate, a schedule must end within {longest} s"));
        } else if self.flaps > 1 && !events.is_empty() && self.failure(topology)?.0.is_empty() {
            return Err(bad_input!("beside --at, --flaps needs --cut, --fail-router or --srlg"));
        }
        Ok(Schedule { flaps: self.flaps, period: self.flap_period, events })
    }
}
