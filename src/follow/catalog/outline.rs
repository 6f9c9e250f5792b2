//! Some statements change what a table holds, or what is streamed of it, and leave no row in the stream. They are
//! found by comparing the catalog with an earlier outline of it.

use std::collections::BTreeSet;

use pg_walstream::Oid;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Catalog, Kind};
use crate::config::Follow;
use crate::follow::postgres::Connection;

/// It is stored in Redis, so that a change is also found if it was made while no proxy was following.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Outline {
    settings: String,
    publication: String,
    tables: String,
    members: BTreeSet<Oid>,
    files: BTreeSet<Oid>,
    /// The files of partitions whose `TRUNCATE` Postgres does not stream.
    hidden_files: BTreeSet<Oid>,
    columns: BTreeSet<String>,
}

impl Outline {
    pub fn of(catalog: &Catalog, follow: &Follow) -> Self {
        let mut outline = Self::default();
        let (mut tables, mut published) = (BTreeSet::new(), BTreeSet::new());
        published.extend(catalog.publication.as_ref().map(|publication| publication.version.clone()));
        for (table, followed) in catalog.found(follow) {
            let Some(root) = table.members.first().map(|root| root.oid) else { continue };
            let is_hidden = catalog.hides_partitions_of(table);
            let lacks_identity = is_hidden && !catalog.lacking_identity(table, followed).is_empty();
            tables.insert(format!("{root} {lacks_identity}"));
            tables.extend(table.tag_columns(followed).map(|it| format!("{root} {} {}", it.number, it.r#type)));
            outline.columns.extend(table.columns.iter().map(|it| format!("{root}.{}.{}", it.number, it.version)));
            for member in table.members.iter().filter(|member| member.kind == Kind::Plain) {
                outline.members.insert(member.oid);
                outline.files.insert(member.file);
                outline.hidden_files.extend(is_hidden.then_some(member.file));
                published.extend(member.listings.iter().map(|listing| listing.id.to_string()));
                published.extend((!member.is_logged || !catalog.publishes(member)).then(|| member.name.clone()));
            }
        }
        let tags = follow
            .tables
            .iter()
            .flat_map(|table| table.tags.iter().map(|tag| format!("{} {:?} {}", table.label, tag.effect, tag.text)));
        Self { settings: digest(tags.collect()), publication: digest(published), tables: digest(tables), ..outline }
    }

    /// Why changes may have been missed since `earlier`, if they may. `catalog` is this outline's.
    pub async fn gap_since(&self, earlier: &Self, catalog: &Catalog, connection: &mut Connection) -> Option<String> {
        let is_rewritten = !earlier.files.is_subset(&self.files) && !earlier.columns.is_subset(&self.columns);
        let signs = [
            (self.settings != earlier.settings, "[follow.tables] has changed"),
            (
                self.tables != earlier.tables,
                "a followed table, or a column that its tags name, has come, gone or changed",
            ),
            (!earlier.members.is_subset(&self.members), "a partition was detached or dropped"),
            (self.publication != earlier.publication, "the publication has changed"),
            (is_rewritten, "ALTER TABLE has rewritten a followed table"),
            (!earlier.hidden_files.is_subset(&self.files), "a partition was truncated or rewritten"),
        ];
        if let Some((_, reason)) = signs.into_iter().find(|&(is_seen, _)| is_seen) {
            return Some(reason.into());
        }
        let members = catalog.tables.iter().flatten().flat_map(|table| &table.members);
        let is_new = |oid| self.members.contains(oid) && !earlier.members.contains(oid);
        for member in members.filter(|member| member.was_attached && is_new(&member.oid)) {
            let query = format!("SET LOCAL lock_timeout = '100ms'; SELECT pg_relation_size({})", member.oid);
            let size = connection.query(&query).await;
            if !size.is_ok_and(|size| size == ["0"]) {
                return Some(format!("{} was attached with rows in it", member.name));
            }
        }
        None
    }
}

fn digest(lines: BTreeSet<String>) -> String {
    hex::encode(&Sha256::digest(Vec::from_iter(lines).join("\n"))[..12])
}
