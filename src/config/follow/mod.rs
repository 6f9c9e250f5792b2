//! `[[follow]]` sections: a Postgres database, and the tags that a change to each of its tables ends.

mod conninfo;
mod server;
mod tables;

use std::time::Duration;

pub use server::{Host, PostgresServer, SslMode};
pub use tables::{Effect, FollowedTable, SqlName, TagTemplate};

use super::document::Table;
use super::given::Given;
use super::{Environment, Result, rules};

pub(super) const SECTION: &str = "follow";
const DEFAULT_NAME: &str = "larder";
/// In bytes. Postgres cuts longer names.
const LONGEST_NAME: usize = 63;

#[derive(Clone, Debug)]
pub struct Follow {
    pub server: PostgresServer,
    pub publication: String,
    pub slot: String,
    pub repeat_after: Option<Duration>,
    /// The Redis database that has the tags. None is the back end URL's.
    pub redis_database: Option<u32>,
    pub tables: Vec<FollowedTable>,
}

pub(super) fn read(file: &Table, environment: &Environment) -> Result<Vec<Follow>> {
    let mut all: Vec<Follow> = Vec::new();
    for section in file.sections(SECTION)? {
        let follow = Follow::read(section, environment)?;
        // A slot's name is unique in the whole server, not only in its database.
        if all.iter().any(|earlier| earlier.slot == follow.slot && earlier.server.hosts == follow.server.hosts) {
            return Err(section.error("an earlier [[follow]] uses the same slot on this server; set another `slot`"));
        }
        all.push(follow);
    }
    Ok(all)
}

impl Follow {
    fn read(section: &Table, environment: &Environment) -> Result<Self> {
        let keys = ["url", "publication", "slot", "repeat-after", "redis-database", "tables"];
        rules::check_keys(section, SECTION, &[&keys])?;
        let database = |given: &Given| given.count(0..=i32::MAX as usize).map(|number| number as u32);
        Ok(Self {
            server: PostgresServer::read(section.required("url")?, environment)?,
            publication: section.optional("publication", publication)?.unwrap_or_else(|| DEFAULT_NAME.into()),
            slot: section.optional("slot", slot)?.unwrap_or_else(|| DEFAULT_NAME.into()),
            repeat_after: section.optional("repeat-after", Given::duration)?.filter(|delay| !delay.is_zero()),
            redis_database: section.optional("redis-database", database)?,
            tables: tables::read(section)?,
        })
    }

    /// As TOML, without the password.
    pub(super) fn describe(&self) -> String {
        let text = |text: &str| toml::Value::from(text);
        let mut lines = vec![
            format!("\n[[{SECTION}]]\nurl = {}", text(&self.server.to_string())),
            format!("publication = {}\nslot = {}", text(&self.publication), text(&self.slot)),
        ];
        lines.extend(
            self.repeat_after.map(|delay| format!("repeat-after = \"{}\"", crate::units::format_duration(delay))),
        );
        lines.extend(self.redis_database.map(|number| format!("redis-database = {number}")));
        lines.push(format!("[{SECTION}.tables]"));
        lines.extend(self.tables.iter().map(FollowedTable::describe));
        lines.join("\n") + "\n"
    }
}

fn publication(given: &Given) -> Result<String> {
    let name = given.text.trim();
    let is_valid = (1..=LONGEST_NAME).contains(&name.len()) && !name.contains(char::is_control);
    is_valid.then(|| name.to_owned()).ok_or_else(|| given.expected("a name of 1 to 63 bytes"))
}

fn slot(given: &Given) -> Result<String> {
    let name = given.text.trim();
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_';
    let is_valid = (1..=LONGEST_NAME).contains(&name.len()) && name.chars().all(is_allowed);
    is_valid.then(|| name.to_owned()).ok_or_else(|| given.expected("a slot's name: up to 63 of a-z, 0-9 and _"))
}
