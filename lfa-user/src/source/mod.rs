//! The sources of routes and backups. Each says what it knows as [`crate::model::Update`]s, and
//! writes no table.

pub mod backups;
pub mod bgp;
pub mod file;
mod given;
pub mod igp;
pub mod kernel;
mod planning;
