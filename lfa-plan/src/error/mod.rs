//! What can be wrong with a topology, its file, or a question about it.

mod hint;
mod rules;

use std::{
    io,
    path::{Path, PathBuf},
};

#[doc(hidden)]
pub use self::hint::suggest;
pub use self::rules::TopologyError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a topology could not be read, built or planned for. The fault is always in the input.
///
/// The message is complete: it has the place, the cause and, where it can, what to do.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file could not be opened or read.
    #[error("{}: cannot read it: {cause}", file.display())]
    #[non_exhaustive]
    Unreadable {
        /// The file's path.
        file: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// A file is larger than any that is read.
    #[error("{}: larger than the limit of {} MiB", file.display(), limit >> 20)]
    #[non_exhaustive]
    FileTooLarge {
        /// The file's path.
        file: PathBuf,
        /// The largest size, in bytes.
        limit: u64,
    },
    /// Another error, with its place in a file.
    #[error("{}: {cause}{}", place(file, *line), quotation(*line, excerpt.as_deref()))]
    #[non_exhaustive]
    InFile {
        /// The file's path.
        file: PathBuf,
        /// Counted from 1. None where no one line is at fault.
        line: Option<usize>,
        /// The start of that line, unless it is blank.
        excerpt: Option<String>,
        /// What is wrong there.
        cause: Box<Error>,
    },
    /// Text does not follow its format. A file's text gives this as the cause of
    /// [`Error::InFile`].
    #[error("{detail}")]
    #[non_exhaustive]
    Malformed {
        /// What is wrong, for a person to read.
        detail: String,
    },
    /// The network breaks a rule that holds in every format.
    #[error(transparent)]
    Topology(#[from] TopologyError),
    /// No router has the name.
    #[error("unknown router `{name}`: no link or LAN has it; {hint}")]
    #[non_exhaustive]
    UnknownRouter {
        /// The name that was asked for.
        name: String,
        /// The closest name, or some that exist, for a person to read.
        hint: String,
    },
    /// No link has the name.
    #[error("unknown link `{name}`; {hint}")]
    #[non_exhaustive]
    UnknownLink {
        /// The name that was asked for.
        name: String,
        /// The closest name, or some that exist, for a person to read.
        hint: String,
    },
    /// No edge of a graph file has the attribute that was to give the metric.
    #[error("no edge has the attribute `{name}`; {hint}")]
    #[non_exhaustive]
    UnknownAttribute {
        /// The name that was asked for.
        name: String,
        /// The closest name, or some that exist, for a person to read.
        hint: String,
    },
    /// The root of a plan has more pairs of a link and a neighbour than are planned for.
    #[error("`{router}` has {count} adjacencies, more than the limit of {limit}")]
    #[non_exhaustive]
    TooManyAdjacencies {
        /// The root's name.
        router: String,
        /// How many it has.
        count: usize,
        /// How many it may have.
        limit: usize,
    },
    /// A destination is the root's own, or out of its reach.
    #[error("`{root}` has no route to {destination}: it is the root's own, or out of its reach")]
    #[non_exhaustive]
    NoRoute {
        /// The root's name.
        root: String,
        /// The router or prefix.
        destination: String,
    },

    // Only `internals` gives the rest, and they are as unstable as it is.
    #[doc(hidden)]
    #[error("LDP has no adjacency labels, so it cannot carry --repair ti-lfa; use remote-lfa")]
    TiLfaOverLdp,
    #[doc(hidden)]
    #[error(
        "--repair {method} needs tunnels, and `{router}` has no SRGB, SRv6 SID or LDP label; give it some, or use --repair lfa"
    )]
    NoTunnels { method: &'static str, router: String },
    #[doc(hidden)]
    #[error("no prefix or route holds the source {address}")]
    UnknownSource { address: String },
    #[doc(hidden)]
    #[error("`{root}` has no upstream hop toward `{sender}`, which is its own or out of reach")]
    NoUpstream { root: String, sender: String },
}

impl Error {
    pub(crate) fn malformed(detail: impl ToString) -> Self {
        Self::Malformed { detail: detail.to_string() }
    }
}

fn place(file: &Path, line: Option<usize>) -> String {
    match line {
        Some(line) => format!("{}:{line}", file.display()),
        None => file.display().to_string(),
    }
}

fn quotation(line: Option<usize>, excerpt: Option<&str>) -> String {
    line.zip(excerpt).map(|(line, text)| format!("\n  line {line} | {text}")).unwrap_or_default()
}
