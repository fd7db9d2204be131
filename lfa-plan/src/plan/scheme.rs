//! Where a plan's backups come from: a method, and the backups that another program has chosen.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::{Backup, Destination, Hop, Method, Unprotected};
use crate::topology::RouterId;

/// Each router's, by route and primary.
pub type Backups = BTreeMap<RouterId, HashMap<(Destination, Hop), Result<Backup, Unprotected>>>;

#[derive(Clone, Copy)]
pub struct Scheme<'a> {
    /// For every primary that has no backup given.
    pub method: Method,
    pub given: Option<&'a Backups>,
}

impl From<Method> for Scheme<'_> {
    fn from(method: Method) -> Self {
        Self { method, given: None }
    }
}

impl Scheme<'_> {
    pub fn name(self) -> &'static str {
        self.given.map_or(self.method.name(), |_| "plan")
    }
}
