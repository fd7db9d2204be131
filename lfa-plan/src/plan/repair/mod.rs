//! The three ways to find a backup, each for one router in one area: a [`Site`].

mod carriage;
mod doubts;
mod failure;
mod lfa;
mod remote;
mod segments;
mod site;
mod ti_lfa;

pub use self::{
    lfa::{Check, Goal, Rule},
    site::{Adjacency, Site},
    ti_lfa::Convergence,
};
use super::{Backup, Unprotected, targets::Target};

/// Destinations that share a primary and still need a backup.
pub type Wanted<'a> = [&'a Target];
pub type Outcome = Result<Backup, Unprotected>;
