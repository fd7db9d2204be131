//! Errors that the user's input causes. They end the program with status 2; all others with 1.

use std::fmt;

#[derive(Debug)]
pub struct BadInput(pub String);

impl fmt::Display for BadInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for BadInput {}

/// An [`anyhow::Error`] of [`BadInput`], from format arguments.
macro_rules! bad_input {
    ($($argument:tt)*) => {
        anyhow::Error::new($crate::error::BadInput(format!($($argument)*)))
    };
}
pub(crate) use bad_input;

pub fn is_bad_input(error: &anyhow::Error) -> bool {
    error.is::<BadInput>()
}

/// What to do about a name that is not among `known`.
pub fn suggest<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> String {
    const SHOWN: usize = 8;
    let known: Vec<&str> = known.collect();
    let wanted: String = name.to_lowercase();
    let closest: Option<(f64, &str)> = known
        .iter()
        .map(|&other| (strsim::jaro_winkler(&wanted, &other.to_lowercase()), other))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match closest {
        Some((similarity, other)) if similarity > 0.85 => format!("did you mean `{other}`?"),
        None => "there are none".to_owned(),
        Some(_) if known.len() <= SHOWN => format!("choose from {}", known.join(", ")),
        Some(_) => {
            format!("choose from {} and {} more", known[..SHOWN].join(", "), known.len() - SHOWN)
        }
    }
}
