//! Errors that the user's input causes. They end the program with status 2; all others with 1.

use std::fmt;

pub use lfa_plan::internals::suggest;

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

/// A bare [`lfa_plan::TopologyError`] is not: it comes of a routing daemon's database.
pub fn is_bad_input(error: &anyhow::Error) -> bool {
    error.is::<BadInput>() || error.is::<lfa_plan::Error>()
}
