//! Parsers for the values of options that several commands have.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use crate::{
    error::bad_input,
    protocol::{bfd::Timing, bgp},
    source::bgp::Ends,
};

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

/// The session with the daemon.
#[derive(clap::Args)]
pub struct BgpEnds {
    /// Learn each prefix's other paths from the local FRR or BIRD at this address, and perhaps port
    #[arg(long, value_name = "ADDRESS", value_parser = parse_bgp_address)]
    pub bgp: Option<SocketAddr>,
    /// The address that lfa connects from [default: 127.0.0.2, or ::1]
    #[arg(long, value_name = "ADDRESS")]
    bgp_source: Option<IpAddr>,
}

impl BgpEnds {
    pub fn ends(&self) -> anyhow::Result<Option<Ends>> {
        match (self.bgp, self.bgp_source) {
            (None, Some(_)) => Err(bad_input!("--bgp-source needs --bgp")),
            (Some(daemon), Some(source)) if daemon.is_ipv4() != source.is_ipv4() => {
                Err(bad_input!("--bgp and --bgp-source must be of one family"))
            }
            (daemon, source) => Ok(daemon.map(|daemon| Ends::new(daemon, source))),
        }
    }
}

fn parse_bgp_address(text: &str) -> Result<SocketAddr, String> {
    (text.parse().or_else(|_| text.parse().map(|address| SocketAddr::new(address, bgp::PORT))))
        .map_err(|_| {
            "give an address of this machine, such as 192.0.2.1 or 127.0.0.1:1179".to_owned()
        })
}

pub fn parse_wait(text: &str) -> Result<Duration, String> {
    const DAY: Duration = Duration::from_secs(86_400);
    (humantime::parse_duration(text).ok().filter(|wait| *wait <= DAY)).ok_or_else(|| {
        "give a time of up to a day with its unit, such as 0s, 500ms or 2s".to_owned()
    })
}

fn parse_interval(text: &str) -> Result<Duration, String> {
    let range = Duration::from_millis(1)..=Duration::from_secs(10);
    Some(parse_wait(text)?)
        .filter(|interval| range.contains(interval))
        .ok_or_else(|| "it must be from 1ms to 10s".to_owned())
}

#[derive(clap::Args, Clone, Copy)]
pub struct BfdTiming {
    /// The gap between BFD packets, if the neighbour asks for no more
    #[arg(long, value_name = "TIME", default_value = "10ms", value_parser = parse_interval)]
    bfd_interval: Duration,
    /// How many of this router's BFD packets a neighbour may miss
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    bfd_multiplier: u8,
}

impl From<BfdTiming> for Timing {
    fn from(timing: BfdTiming) -> Self {
        Self { interval: timing.bfd_interval, multiplier: timing.bfd_multiplier }
    }
}

pub fn parse_mask(text: &str) -> Result<u32, String> {
    let mask: Option<u32> = match text.strip_prefix("0x") {
        Some(digits) => u32::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    };
    let is_one_run =
        |mask: &u32| mask.leading_zeros() + mask.count_ones() + mask.trailing_zeros() == 32;
    mask.filter(is_one_run).ok_or_else(|| "a mask is one run of bits, as in 0x7f000000".to_owned())
}
