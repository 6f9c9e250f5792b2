//! Time ranges: `BUCKETGET`, `BUCKETSET` and `BUCKETDEL`.

mod delete;
mod get;
mod grid;
mod records;
mod set;

pub use delete::BucketDel;
pub use get::{BucketGet, Gap, reply_hit};
pub use grid::Grid;
pub use set::{BucketSet, Lives};
