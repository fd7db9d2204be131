//! Parsers for the values of options that several commands have.

use std::time::Duration;

/// The period of the detector. None is off.
#[derive(Clone, Copy)]
pub struct Poll(pub Option<Duration>);

pub const DEFAULT_POLL: &str = "20us";

pub fn parse_poll(text: &str) -> Result<Poll, String> {
    const RANGE: std::ops::RangeInclusive<Duration> =
        Duration::from_micros(5)..=Duration::from_millis(50);
    match humantime::parse_duration(text) {
        _ if text == "off" => Ok(Poll(None)),
        Ok(period) if RANGE.contains(&period) => Ok(Poll(Some(period))),
        _ => Err("give a period from 5us to 50ms, or `off`".to_owned()),
    }
}

pub fn parse_wait(text: &str) -> Result<Duration, String> {
    const DAY: Duration = Duration::from_secs(86_400);
    (humantime::parse_duration(text).ok().filter(|wait| *wait <= DAY)).ok_or_else(|| {
        "give a time of up to a day with its unit, such as 0s, 500ms or 2s".to_owned()
    })
}
