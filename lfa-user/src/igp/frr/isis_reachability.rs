//! The lines of an LSP that name a neighbour or a prefix.

/// `KIND Reachability: TARGET (Metric: N) FLAGS`.
pub struct Reachability<'a> {
    pub kind: &'a str,
    pub target: &'a str,
    pub metric: u32,
    pub flags: &'a str,
}

impl<'a> Reachability<'a> {
    pub fn parse(line: &'a str) -> Option<Self> {
        let (kind, rest): (&str, &str) = line.trim().split_once(" Reachability: ")?;
        let (target, rest): (&str, &str) = rest.split_once(" (Metric: ")?;
        let (metric, flags): (&str, &str) = rest.split_once(')')?;
        Some(Self { kind, target, metric: metric.parse().ok()?, flags })
    }
}
