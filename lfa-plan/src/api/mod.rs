//! The documented interface. It wraps the model and the planner, so that they stay free to change:
//! names and borrowed handles go in and out, and no id that could be used on the wrong topology.

pub mod builder;
pub mod plan;
pub mod planner;
pub mod route;
pub mod topology;
