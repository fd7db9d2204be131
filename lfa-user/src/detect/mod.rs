//! The threads that notice a failure. Each moves the traffic with one write to the board, and only
//! then tells the control loop.

pub mod bfd;
pub mod carrier;
