//! What Ebbline is proved with: strict phones, a local cluster, and experiments on both.

pub mod bench;
pub mod churn;
pub mod cluster;
pub mod demo;
pub mod load;
pub mod phone;
pub mod replay;
pub mod sim;
pub mod sipp;
mod statistics;
pub mod up;
pub mod wait;
pub mod window;
