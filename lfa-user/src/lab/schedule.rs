//! What fails and what is mended, over the time of one stream. Pure.

use std::time::Duration;

use anyhow::Result;
use itertools::Itertools;

use crate::{
    error::bad_input,
    topology::{Element, Failure, Topology},
};

#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub at: Duration,
    pub element: Element,
    /// Or else it is mended.
    pub fails: bool,
}

impl Event {
    pub fn apply(self, failure: &mut Failure) {
        failure.0.retain(|other| *other != self.element);
        failure.0.extend(self.fails.then_some(self.element));
    }
}

#[derive(Clone, Debug)]
pub struct Schedule {
    /// How often the first failure comes. It is mended half a period later, except the last time.
    pub flaps: u32,
    pub period: Duration,
    pub events: Vec<Event>,
}

impl Schedule {
    pub fn is_plain(&self) -> bool {
        self.flaps == 1 && self.events.is_empty()
    }

    /// The earliest of its events that fails something.
    pub fn first(&self) -> Option<Element> {
        self.events
            .iter()
            .filter(|event| event.fails)
            .min_by_key(|event| event.at)
            .map(|event| event.element)
    }

    /// All that is down from each time on, if `start` fails at the start.
    pub fn steps(&self, start: &Failure, topology: &Topology) -> Result<Vec<(Duration, Failure)>> {
        let flaps = (0..2 * self.flaps - 1).cartesian_product(&start.0).map(|(half, &element)| {
            Event { at: self.period * half / 2, element, fails: half % 2 == 0 }
        });
        let events: Vec<Event> =
            flaps.chain(self.events.iter().copied()).sorted_by_key(|event| event.at).collect();
        let (mut steps, mut down): (Vec<(Duration, Failure)>, Failure) = Default::default();
        for together in events.chunk_by(|a, b| a.at == b.at) {
            for event in together {
                if !event.fails && !down.0.contains(&event.element) {
                    let name: String = event.element.describe(topology);
                    return Err(bad_input!(
                        "{name} is to be mended at {:?}, but is not down then",
                        event.at
                    ));
                }
                event.apply(&mut down);
            }
            steps.push((together[0].at, down.clone()));
        }
        Ok(steps)
    }
}
