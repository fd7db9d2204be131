//! Questions about a plan, or about every router's. The long ones use every core.

pub mod coverage;
pub mod explain;
pub mod microloops;
pub mod suggest;
pub mod survey;
