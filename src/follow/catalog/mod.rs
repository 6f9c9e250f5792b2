//! The publication and the followed tables, as Postgres's catalogs describe them now.

mod outline;
mod problems;

use pg_walstream::Oid;
use postgres_protocol::escape::escape_literal;
use serde::Deserialize;
use serde_json::json;

pub use outline::Outline;
pub use problems::Problem;

use super::error::Result;
use super::postgres::Connection;
use super::server::Server;
use crate::config::{Follow, FollowedTable};

#[derive(Deserialize, PartialEq)]
pub struct Catalog {
    pub publication: Option<Publication>,
    /// In the configuration's order. None for a name that matches nothing.
    pub tables: Vec<Option<Table>>,
}

#[derive(Deserialize, PartialEq)]
pub struct Publication {
    version: String,
    has_all_tables: bool,
    has_all_changes: bool,
    /// Whether a partition's changes come under the name of its partitioned table.
    is_via_root: bool,
}

#[derive(Deserialize, PartialEq)]
pub struct Table {
    pub schema: String,
    pub name: String,
    /// Itself, and the tables that it is a partition of.
    pub ancestors: Vec<Oid>,
    /// Itself first, and then its partitions and the tables that inherit from it.
    pub members: Vec<Member>,
    columns: Vec<Column>,
}

#[derive(Deserialize, PartialEq)]
pub struct Member {
    pub oid: Oid,
    /// With its schema, and quoted for SQL.
    pub name: String,
    kind: Kind,
    is_logged: bool,
    /// Changes when the table is emptied or rewritten.
    file: Oid,
    /// Whether it may have had rows before it became a member.
    was_attached: bool,
    has_full_identity: bool,
    /// Otherwise, the columns whose old values are logged.
    identity: Vec<String>,
    listings: Vec<Listing>,
}

#[derive(Deserialize, PartialEq)]
enum Kind {
    #[serde(rename = "r")]
    Plain,
    #[serde(rename = "p")]
    Partitioned,
    /// A view or a foreign table.
    #[serde(other)]
    Other,
}

/// What puts a table in the publication: its name, a partitioned table's, or a schema's.
#[derive(Default, Deserialize, PartialEq)]
#[serde(default)]
struct Listing {
    id: Oid,
    table: String,
    has_row_filter: bool,
    /// None is all.
    columns: Option<Vec<String>>,
}

#[derive(Deserialize, PartialEq)]
struct Column {
    name: String,
    number: i16,
    r#type: Oid,
    version: String,
    is_generated: bool,
}

impl Catalog {
    pub async fn read(connection: &mut Connection, server: &Server, follow: &Follow) -> Result<Self> {
        let wanted = follow.tables.iter().enumerate().map(|(number, table)| {
            json!({ "number": number, "schemas": table.schema.as_ref().map(|schema| &schema.0), "names": table.name.0 })
        });
        let schema_listings = match server.major_version {
            15.. => "pg_publication_namespace",
            _ => "(SELECT 0::oid AS oid, 0::oid AS pnpubid, 0::oid AS pnnspid)",
        };
        let query = format!(
            include_str!("catalog.sql"),
            publication = escape_literal(&follow.publication),
            tables = escape_literal(&serde_json::Value::from_iter(wanted).to_string()),
            schema_listings = schema_listings,
        );
        connection.json(&query).await
    }

    /// The tables that exist, each with its setting.
    pub fn found<'a, 'f>(&'a self, follow: &'f Follow) -> impl Iterator<Item = (&'a Table, &'f FollowedTable)> {
        self.tables.iter().zip(&follow.tables).filter_map(|(table, followed)| Some((table.as_ref()?, followed)))
    }

    fn publishes(&self, member: &Member) -> bool {
        self.publication.as_ref().is_some_and(|publication| publication.has_all_tables) || !member.listings.is_empty()
    }

    /// Whether changes to the table come under a name that is not that of the partition which has the row.
    pub fn hides_partitions_of(&self, table: &Table) -> bool {
        let is_via_root = self.publication.as_ref().is_some_and(|publication| publication.is_via_root);
        is_via_root && (table.is_partitioned() || table.ancestors.len() > 1)
    }

    /// The members whose updates and deletes do not log all the columns of the tags, or would be refused.
    pub fn lacking_identity<'a>(&self, table: &'a Table, followed: &FollowedTable) -> Vec<&'a Member> {
        let sends_rows = |member: &&Member| match member.kind {
            Kind::Plain => true,
            Kind::Partitioned => self.hides_partitions_of(table),
            Kind::Other => false,
        };
        let is_lacking = |member: &&Member| {
            let has_key = !member.identity.is_empty();
            !(member.has_full_identity || has_key && table.has_tag_columns_in(followed, &member.identity))
        };
        table.members.iter().filter(sends_rows).filter(is_lacking).collect()
    }
}

impl Table {
    pub fn is_partitioned(&self) -> bool {
        self.members.first().is_some_and(|root| root.kind == Kind::Partitioned)
    }

    fn tag_columns<'a>(&'a self, followed: &'a FollowedTable) -> impl Iterator<Item = &'a Column> {
        followed.columns().filter_map(|name| Some(name.find(&self.columns, |column| &column.name)?.1))
    }

    fn has_tag_columns_in(&self, followed: &FollowedTable, names: &[String]) -> bool {
        self.tag_columns(followed).all(|column| names.contains(&column.name))
    }
}
