//! Time ranges: `BUCKETGET`, `BUCKETSET` and `BUCKETDEL`.

mod get;
mod grid;
mod records;
mod set;

pub use get::{BucketGet, Coverage, Gap};
pub use grid::{Grid, MOST_BUCKETS};
pub use records::Bucket;
pub use set::{Lives, Replacing, delete, set};
