//! One load per miss with the `redis` crate.

use std::error::Error;
use std::time::{Duration, Instant};

use redis::{Connection, cmd};

pub type Result<T> = std::result::Result<T, Box<dyn Error>>;

const PATIENCE: Duration = Duration::from_secs(30);

/// The cached value, or else what `load` gives, stored with `MEMOSET`'s `options`. None if a rule's origin has none.
///
/// While another caller's failure is fresh, gives a `RedisError` whose code is `LOADFAILED` instead of loading.
pub fn get_or_load(
    client: &mut Connection,
    key: &str,
    options: &[&str],
    load: impl FnOnce() -> Result<String>,
) -> Result<Option<String>> {
    let deadline = Instant::now() + PATIENCE;
    while Instant::now() < deadline {
        // Short waits stay below the client's own timeout.
        let (status, value, token): (String, Option<String>, Option<String>) =
            cmd("MEMOGET").arg(key).arg("WAIT").arg("1s").query(client)?;
        if status == "busy" {
            continue;
        }
        let Some(token) = token else { return Ok(value) };
        return match load() {
            Ok(fresh) => {
                cmd("MEMOSET").arg((key, token, &fresh, options)).exec(client)?;
                Ok(Some(fresh))
            }
            Err(error) => {
                cmd("LEASEABORT").arg((key, token, "ERROR", error.to_string())).exec(client)?;
                if status == "stale" { Ok(value) } else { Err(error) }
            }
        };
    }
    Err(format!("another caller is still loading {key}").into())
}
