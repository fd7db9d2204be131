//! What the `lfa` program needs beyond the documented interface.
//!
//! **Unstable.** Anything here may change or go in any release.

pub use crate::error::suggest;

pub mod generate {
    pub use crate::generate::*;
}

pub mod net {
    pub use crate::net::*;
}

pub mod plan {
    pub use crate::plan::*;
}

pub mod topology {
    pub use crate::topology::*;
}
